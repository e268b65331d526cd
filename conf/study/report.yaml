# @package _global_
# Write the report of a saved run again.
study:
  run: null # its folder
