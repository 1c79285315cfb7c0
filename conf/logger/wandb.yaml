# One Weights & Biases run per experiment. With no login it logs offline.
name: wandb
project: eegemo # unless you set it, WANDB_PROJECT or W&B's settings come first
entity: null # the team or user; by default WANDB_ENTITY or W&B's settings
group: null # by default WANDB_RUN_GROUP, or else the name of a sweep's folder
tags: [] # added to the run's flags and to WANDB_TAGS
offline: false # true never connects; otherwise WANDB_MODE or `wandb offline` decides
