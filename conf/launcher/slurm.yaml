# @package _global_
# A Slurm job array. Needs the extra "submitit". A job that is requeued resumes from its checkpoint.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    cpus_per_task: 2
    gpus_per_node: ${or_none:${gpus:${device}}}
    mem_gb: 4
    timeout_min: 60
    max_num_timeout: 10

progress: false
resume: true
