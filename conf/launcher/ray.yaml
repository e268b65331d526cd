# @package _global_
# Ray: a cluster at hydra.launcher.ray.init.address, or else this machine. Needs the extra "ray".
defaults:
  - override /hydra/launcher: ray

hydra:
  launcher:
    ray:
      remote:
        num_cpus: 1
        num_gpus: ${gpus:${device}}

threads: 1
progress: false
resume: true # Ray runs a job again if its worker dies
