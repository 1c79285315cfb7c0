# @package _global_
# What each job asks for under hydra/launcher=submitit_slurm or submitit_local.
# Override as in: hydra.launcher.partition=gpu hydra.launcher.gpus_per_node=1
# With hydra.launcher.max_num_timeout=3, a job that runs out of time is queued again up to three
# times, and resumes each time.
hydra:
  launcher:
    name: eegemo # the job array's name
    timeout_min: 720 # a job that runs out resumes when the command is repeated with the same out
    cpus_per_task: 4 # cores for each job
    mem_gb: 16 # memory for each job
    gpus_per_node: null # a job uses at most one
    submitit_folder: ${hydra.sweep.dir}/logs/submitit/%j # where submitit's own files go
