# @package _global_
# A job on each core of this machine. Needs the extra "joblib".
defaults:
  - override /hydra/launcher: joblib

threads: 1
progress: false
