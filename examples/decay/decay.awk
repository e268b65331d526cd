{ for (t = 0; t < 5; t++) printf "%.17g\n", $1 * exp(-$2 * t) > "output.txt" }
