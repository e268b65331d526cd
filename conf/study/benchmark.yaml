# @package _global_
# The cost of an effective sample. Run it on an idle machine.
study:
  draws: 2000
  reference: null # a CSV of t, x, mean and sd of Bi, to check the draws against
  grids: [51, 101, 201, 401, 801] # then the same comparison at other sizes, on simulated data
  times: [190]
  degrees: [6, 14]
