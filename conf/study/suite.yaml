# @package _global_
# adaptive_kernel on posteriors of many shapes, against their references.
study:
  count: 5 # seeds
  shard: 0 # with -m, sweep this over range(shards)
  shards: 1
  problems: null # null is every small one; lynx_hare, darcy and membrane need the two folders below
  samplers: [exact] # and approximate; and the peers pyvbmc, nautilus and emcee, if they are installed
  draws: 4000
  examples: examples # in a clone
  data: null # holds lynx_hare.json and membrane/
