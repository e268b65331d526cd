# @package _global_
# Slurm's launcher on this machine, to try a sweep out. It starts every job at once.
defaults:
  - override /hydra/launcher: submitit_local

threads: 1
progress: false
resume: true
