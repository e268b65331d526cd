# An aluminium pin in a 5 m/s cross-flow (dsstutts/ATMC). The readings are already above ambient.
body: {shape: rod, diameter: 0.003175, density: 2768, specific_heat: 896, conductivity: 167}
data:
  columns: [1, 2, 3, 4, 5, 6]
  positions: [0, 0.01, 0.02, 0.03, 0.04, 0.05]
  every: 1
prior: {sd: 5, length_t: 300}
