# @package _global_
# Collect a sweep into a table and a plot.
study:
  sweep: null # its output_dir
