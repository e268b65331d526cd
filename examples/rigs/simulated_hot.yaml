# For study=calibration_rig: a tapered, radiating rod whose properties follow the temperature.
body:
  shape: rod
  diameter: null
  profile: [[0, 0.016], [0.08, 0.016], [0.2, 0.01], [0.3, 0.01]]
  conductivity_table: [[0, 210], [400, 160]]
  specific_heat_table: [[0, 890], [400, 1080]]
  emissivity: 0.7
