# A rod, probably brass, with the room's temperature logged (ENPH253/ENPH257).
body: {shape: rod, diameter: 0.02221, density: 8500, specific_heat: 380, conductivity: 122}
data:
  columns: [1, 2, 3, 4, 5]
  positions: [0.299, 0.228, 0.152, 0.076, 0.005]
  ambient_column: 6
  every: 60
prior: {h_sd: 20, length_t: 22000}
