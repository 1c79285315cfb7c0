"""Facts that the process's environment variables tell. It imports nothing heavy."""

import os


def under_wandb_agent() -> bool:
    """Whether `wandb agent` started this process as one trial of a sweep."""
    return bool(os.environ.get("WANDB_SWEEP_ID"))
