# @package _global_
# The cost of an effective sample. Run it on an idle machine.
study:
  parts: [disc] # and overhead: beside NUTS, with a free solver; workers; growth; and programs
  draws: 2000
  reference: null # a CSV of t, x, mean and sd of Bi, to check the draws against
  grids: [51, 101, 201, 401, 801] # then the same comparison at other sizes, on simulated data
  times: [190]
  degrees: [6, 14]
  sleeping_workers: [8, 64, 256]
  computing_workers: [2]
  solve_seconds: 1.0
