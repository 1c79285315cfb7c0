"""The `logger.*` keys, which say where a run's curves and scores go besides its folder."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field

from eegemo.core.settings import Settings
from eegemo.core.targets import TargetKeys


class LoggerSettings(Settings):
    """A built-in logger by its `name`, or any Lightning logger by `logger._target_`.

    Attributes:
        project: The W&B project. Unless it is set, `WANDB_PROJECT` or W&B's settings come first.
        own: The user's logger, if `logger._target_` names one. Every other `logger.*` key is then
            an argument of that logger.
        entity: The W&B team or user. By default it is `WANDB_ENTITY`, or that of W&B's settings.
        group: The W&B group. By default it is `WANDB_RUN_GROUP`, or the name of a sweep's folder.
        tags: W&B tags, besides the run's flags and those of `WANDB_TAGS`.
        offline: Logs to W&B's files in the run folder alone. Otherwise `WANDB_MODE` decides, or
            what `wandb offline` or `wandb disabled` has set.
        name: The built-in logger. Curves go to `curves.csv` with any of them.
    """

    name: Literal["csv", "tensorboard", "wandb"] = "csv"
    project: str = "eegemo"
    entity: str | None = None
    group: str | None = None
    tags: tuple[str, ...] = ()
    offline: bool = False
    own: TargetKeys | None = Field(None, exclude=True)

    @classmethod
    def parse(cls, values: object, key: str) -> Self:
        """Check the keys. If there is a `_target_` among them, put them all under `own`."""
        if not isinstance(values, Mapping) or not values.get("_target_"):
            return super().parse(values, key)
        target_keys = dict(values)
        # Hydra adds `name: csv` from the default choice. It is no argument of the user's logger.
        if target_keys.get("name") == "csv":
            del target_keys["name"]
        return cls(own=target_keys)

    def to_dict(self) -> dict[str, Any]:
        """Return the keys in the form that `parse` takes."""
        if self.own:
            return {"name": "csv", **self.own.to_dict()}
        return super().to_dict()
