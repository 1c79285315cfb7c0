"""Naming the typed keys that belong to another command. A preset may serve several commands."""

from collections.abc import Callable, Iterator
from typing import Any

from eegemo.experiment.keys import COMMANDS_OF_GROUP
from eegemo.experiment.settings import Experiment
from eegemo.experiment.unused_keys import Unused, typed_values
from eegemo.models.recipe import Recipe
from eegemo.workflows import audit_and_report, explain_and_report, train_and_report

_COMMAND_OF_TASK: dict[Callable[..., Any], str] = {
    audit_and_report: "audit",
    explain_and_report: "explain",
}


def unused_by_command(
    experiment: Experiment, task: Callable[..., Any], in_sweep: bool
) -> Iterator[Unused]:
    """Find the typed keys that the command which runs this task does not read."""
    typed = typed_values(experiment)
    for group, commands in COMMANDS_OF_GROUP.items():
        if _COMMAND_OF_TASK.get(task) not in commands:
            keys = [key for key in typed if key.startswith(f"{group}.")]
            yield Unused(keys, f"this command is not `eegemo {group}`")
    if task is not train_and_report and "save" in typed and experiment.save in ("all", "final"):
        yield Unused(["save"], "only `eegemo train` saves models")
    # A benchmark gives this word to every job, for the sake of the classical ones.
    skips_validation = "validation" in typed and not experiment.validation and not in_sweep
    if skips_validation and isinstance(experiment.model, Recipe):
        yield Unused(["validation=false"], "a network validates unless model.patience is null")
