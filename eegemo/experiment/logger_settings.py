"""The `logger.*` keys, which say where a run's curves and scores go besides its folder."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field

from eegemo.core.settings import Settings
from eegemo.core.targets import TargetKeys


class LoggerSettings(Settings):
    """A built-in logger by its `name`, or any Lightning logger by `logger._target_`.

    Attributes:
        project: This and `entity`, `group`, `tags` and `offline` apply only to W&B.
        own: The user's logger, if `logger._target_` names one. Every other `logger.*` key is then
            an argument of that logger.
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
