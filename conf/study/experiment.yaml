# @package _global_
# The paper's experiment. Its measurements are not public, so the data are simulated.
study: {}
data:
  simulate: rig
prior:
  sd: 100.0
  length_t: 400.0
noise:
  rate: 1000.0
