"""The flags that go wherever a score goes. Each names a way in which the score can mislead."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any


@dataclass(frozen=True)
class Flags:
    """The flags of a run or of a saved model.

    Attributes:
        simulated: The data are not real EEG.
        leaky: The split lets a model score without recognising the classes.
        transductive: The test windows were used without their labels.
        same_stimuli: Stimuli that give the class away are in training and in test. It is None
            where an older file did not record it.
        adaptive: The scaling followed each test subject, so the score is not a fixed model's.
    """

    simulated: bool
    leaky: bool
    transductive: bool
    same_stimuli: bool | None
    adaptive: bool = False

    @classmethod
    def of_model(cls, about: Mapping[str, Any]) -> "Flags":
        """Return the flags in a saved model's `about`."""
        return cls(**{flag: about[flag] for flag in FLAGS if flag in about})

    @classmethod
    def of_any(cls, several: Sequence["Flags"]) -> "Flags":
        """Raise each flag that any of these raises. Otherwise it is unknown if any cannot tell."""
        joined: dict[str, Any] = {}
        for flag in FLAGS:
            values = {getattr(flags, flag) for flags in several}
            if True in values:
                joined[flag] = True
            elif None in values:
                joined[flag] = None
            else:
                joined[flag] = False
        return cls(**joined)

    @property
    def raised_names(self) -> list[str]:
        """The names of the flags that apply."""
        return [flag for flag, value in self.to_dict().items() if value]

    def to_dict(self) -> dict[str, bool | None]:
        """Return every flag by its name, raised or not."""
        return asdict(self)


FLAGS = tuple(field.name for field in fields(Flags))
