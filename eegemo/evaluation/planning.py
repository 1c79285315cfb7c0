"""The former home of `plan_run`."""

from eegemo.data.planning import plan_run

__all__ = ["plan_run"]
