# An insulated aluminium rod (i-Abdullah/ASEN3113-Lab-2-Heat-Conduction-Lab).
body: {shape: rod, diameter: 0.0254, density: 2810, specific_heat: 960, conductivity: 130}
data:
  positions: [0, 0.0127, 0.0254, 0.0381, 0.0508, 0.0635, 0.0762, 0.0889]
  ambient: 22 # not logged: a guess at the room
  every: 30
prior: {h_sd: 20, length_t: 3900}
