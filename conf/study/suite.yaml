# @package _global_
# adaptive_kernel on posteriors of many shapes, against their references.
study:
  count: 5 # seeds
  shard: 0 # with -m, sweep this over range(shards)
  shards: 1
  problems: null # null is every small one; docs/reference-suite.md names the others
  samplers: [exact] # approximate and coarse; and the peers pyvbmc, nautilus, emcee and tinyDA, if they are installed
  draws: 4000 # the published problems always take 2,000
  examples: examples # in a clone
  data: null # holds lynx_hare.json and membrane/
  published: null # holds data/ and references/ of the published problems that were used in development
