"""Noticing the `model.*` keys that a subclass of `EEGClassifier` leaves without effect.

A subclass that replaces a step or the optimizer also replaces the code that acts on some keys. The
base class notes each key as it acts on it. When training ends, any other key that is not at its
default is named in a warning.
"""

from typing import Any

from lightning.pytorch import Trainer

from eegemo.core.errors import warn
from eegemo.models.recipe import ModuleSettings, StepRecipe

_OWN_OPTIMIZER = "makes its own optimizer. Make it with self.recipe_optimizer(weights)."
_OWN_ARGUMENT = (
    "has an optimizer with another value, or with no such argument. Give it none of its own, and "
    "in a configure_optimizers of yours use self.recipe_optimizer(weights)."
)
# Why a key may have no effect, said of the class, and the remedy.
_CAUSES = {
    "lr": _OWN_ARGUMENT,
    "weight_decay": _OWN_ARGUMENT,
    "optimizer": _OWN_OPTIMIZER,
    "schedule": "does not step it. Make the optimizer with self.recipe_optimizer(weights), and "
    "under manual optimization step self.lr_schedulers() yourself.",
    "mixup": "has its own step. Call super().training_step(batch, batch_idx) there.",
    "label_smoothing": "computes its own loss. Call super().loss(logits, y), or smooth within it.",
    "loss": "computes its own loss. Call self.loss(logits, y), and do not replace that method.",
    "augment": "switches automatic_augmentation off. Call self.augmented(x) in its step.",
    "adapt": "never takes the test windows. CORAL and DANN are in super().training_step(batch, "
    "batch_idx), and under adapt=own they come from self.unlabelled_batch().",
}


class KeyUse:
    """Which keys a module has acted on.

    Args:
        objects: The module's `loss` and `augment`, which are None by default.
    """

    def __init__(self, settings: ModuleSettings, **objects: object) -> None:
        self._values: dict[str, Any] = dict(settings)
        self._defaults: dict[str, Any] = {"adapt": "none"}
        self.take_defaults_of(StepRecipe)
        for key, value in objects.items():
            self._values[key] = value is not None
            self._defaults[key] = False
        self._used: set[str] = set()
        self.has_begun = False  # Whether training has begun. Until then no key can be judged.
        if settings.adapt == "adabn":  # It needs nothing of the training step.
            self.note("adapt")

    def take_defaults_of(self, recipe_class: type[StepRecipe]) -> None:
        """Count a network's own defaults, such as its rate, as no choice of the user's."""
        for key, field in StepRecipe.model_fields.items():
            self._defaults[key] = recipe_class.model_fields.get(key, field).default

    def note(self, *keys: str) -> None:
        """Note that these keys have had their effect."""
        self._used.update(keys)

    def note_optimizers(self, trainer: Trainer) -> None:
        """Note the rate and the decay if a subclass's own optimizer starts with them."""
        self.has_begun = True
        groups = [group for optimizer in trainer.optimizers for group in optimizer.param_groups]
        for group in groups:
            if group.get("initial_lr", group.get("lr")) == self._values["lr"]:
                self.note("lr")
            if group.get("weight_decay") == self._values["weight_decay"]:
                self.note("weight_decay")

    def warn_of_unused(self, class_name: str) -> None:
        """Warn of each key that was set and had no effect."""
        for key, cause in _CAUSES.items():
            is_set = self._values[key] and self._values[key] != self._defaults[key]
            if is_set and key not in self._used:
                warn(f"{key} was not used, since {class_name} {cause}")
