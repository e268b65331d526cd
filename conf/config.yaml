defaults:
  - settings
  - _self_
  - surrogate: mlp
  - sampler: da_hmc
  - study: infer
  - budget: laptop
  - launcher: serial
  - override hydra/job_logging: disabled
  - override hydra/hydra_logging: default

output_dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}

hydra:
  job_logging:
    disable_existing_loggers: false # Pyro draws its progress bar through one
  run:
    dir: ${output_dir}
  sweep:
    dir: ${output_dir}
  output_subdir: null
  job:
    name: pyro-dahmc
    chdir: false
  help:
    template: |
      pyro-dahmc: the exact posterior of a Biot number Bi(t, x), or of h(t, x), from thermocouples.

      Usage: pyro-dahmc [-m] [setting=value ...]

        pyro-dahmc                                              simulate the paper's disc, and infer Bi
        pyro-dahmc study=inspect data.path=log.csv              show what is read from a file
        pyro-dahmc data.path=log.csv rig=rig.yaml               from a logger file to h
        pyro-dahmc data.path=log.csv problem.c0=35000           the same, in the fin equation's own terms
        pyro-dahmc study=calibrate spec=spec.yaml               calibrate any executable against data
        pyro-dahmc output_dir=run1 resume=true                  start a run, or carry on with it
        pyro-dahmc -m seed=0,1 sampler=da_hmc,da_mala output_dir=sweep1
        pyro-dahmc study=gather study.sweep=sweep1              a sweep as one table and plot

      Choices:
      $APP_CONFIG_GROUPS
      Every setting, with its value: pyro-dahmc --cfg job
