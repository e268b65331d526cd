# An aluminium rod in still air (valavakilian/enph257).
body: {shape: rod, diameter: 0.02, density: 2700, specific_heat: 902, conductivity: 200}
data:
  columns: [1, 2, 3, 4, 5]
  positions: [0.01, 0.08, 0.155, 0.22, 0.29]
  ambient: 22
  every: 10
prior: {h_sd: 20, length_t: 3700}
