"""The LightningModule that trains any network.

Its hooks come in four groups: the steps, the optimizer, the epochs, and the checkpoints. The
names of its submodules, its hyperparameters and the keys that `on_save_checkpoint` adds are stored
in checkpoints, from which unfinished runs resume.

A *recipe* is the `model.*` keys that say how a network is trained. A *blueprint* describes a
network in plain values, so that a checkpoint can rebuild it. `adapt` names a method of
`networks.adaptation` (AdaBN, CORAL or DANN), which adapts the network to unlabelled test windows.
"""

import contextlib
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule
from torch import nn

from eegemo.core.errors import UserError, require_extra, warn
from eegemo.core.seeds import derive_seed
from eegemo.core.targets import Target
from eegemo.data.settings import Adapt
from eegemo.models.recipe import ModuleSettings, Recipe, StepRecipe
from eegemo.networks import adaptation
from eegemo.networks.adapter import AdaptedNetwork
from eegemo.training import optimizers
from eegemo.training.batches import Batch
from eegemo.training.blueprint import Blueprint, build_network, model_blueprint, network_blueprint
from eegemo.training.datamodule import EEGDataModule
from eegemo.training.loss import Criterion, Loss, make_loss
from eegemo.training.meter import Meter

# With `adapt`, an evaluation batch holds a whole subject or more. It passes through the network
# this many windows at a time, which bounds the memory.
_ADAPTED_CHUNK_WINDOWS = 256
# Lightning traces the network on an example. With one window, an export may hard-code that size.
_EXAMPLE_WINDOWS = 2


class EEGClassifier(LightningModule):
    """Trains a network on `(x, y)` batches. Give or override `loss` to change what it minimises.

    Each epoch it logs `loss`, `accuracy` and `balanced_accuracy`, with the prefix `train_`, `val_`
    or `test_`, and also `val_macro_f1`. `Trainer.predict` gives probabilities. Testing and
    predicting are done in float32.

    Args:
        network: Any module from (batch, *input_shape) to (batch, n_classes) logits.
        n_classes: The number of classes.
        class_weights: A weight for each class in the loss. By default they weigh the same.
        adapt: `none`, `adabn`, `coral` or `dann`. It must be the `adapt` of the data's experiment.
        seed: If given, PyTorch is seeded from it at each epoch, so that a run repeats and resumes
            exactly.
        loss: A module or function of (logits, y), in place of the weighted cross-entropy.
        **recipe: `lr` (0.001), `weight_decay` (0), `optimizer` (`adam`), `schedule` (`constant`),
            `mixup` (0), `label_smoothing` (0) and `adapt_weight` (1), as the `model.*` keys of
            those names.

    Examples:
        >>> from eegemo.networks import ResidualCNN
        >>> module = EEGClassifier(ResidualCNN((1, 8, 8), 2), n_classes=2, lr=1e-4)
        >>> module(torch.zeros(5, 1, 8, 8)).shape
        torch.Size([5, 2])
    """

    class_weights: torch.Tensor

    def __init__(
        self,
        network: nn.Module | Blueprint | None,
        n_classes: int,
        *,
        class_weights: Sequence[float] | torch.Tensor | None = None,
        adapt: Adapt = "none",
        seed: int | None = None,
        loss: Loss | None = None,
        **recipe: Any,
    ) -> None:
        super().__init__()
        # `load_from_checkpoint` passes a blueprint as `network`. For model=module it comes as
        # `blueprint` instead, which leaves `network` for the class that the user must name.
        module_blueprint = recipe.pop("blueprint", None)
        named_class = None
        if module_blueprint and not isinstance(network, AdaptedNetwork):
            named_class = network
            network = module_blueprint
        _check_arguments(network, n_classes)

        weights = _weights_or_ones(class_weights, n_classes)
        values = {"n_classes": n_classes, "class_weights": weights, "adapt": adapt, "seed": seed}
        self.settings = ModuleSettings.parse(values | recipe, "")
        self.save_hyperparameters(ignore=["network", "loss", "blueprint"], logger=False)
        # Only plain values can be loaded with weights_only=True.
        plain_values = self.settings.to_dict()
        if "label_smoothing" not in recipe:  # A subclass may have an argument of that name.
            del plain_values["label_smoothing"]
        self.hparams.update(plain_values)
        if loss is not None and self.settings.label_smoothing:
            raise UserError(
                "label_smoothing changes the cross-entropy, which `loss` replaces. Set it to 0, "
                "and smooth within your loss, as nn.CrossEntropyLoss(label_smoothing=…) does."
            )

        if isinstance(network, nn.Module):
            self.blueprint = network_blueprint(network)
            self.network: nn.Module = network
        else:
            self.blueprint = network
            self.network = build_network(network, n_classes, named_class)
        self.criterion = _as_criterion(loss)
        self.alignment = adaptation.prepare(self.network, adapt)  # CORAL's or DANN's loss, or None.
        self.register_buffer("class_weights", torch.tensor(weights), persistent=False)
        self.train_meter = Meter("train", n_classes)
        self.val_meter = Meter("val", n_classes, with_f1=True)
        self.test_meter = Meter("test", n_classes)

        self.frozen: list[str] = []  # The names of the weights that `model.freeze` keeps fixed.
        self.trained_on: str | None = None  # The `training_id` of the data of its first fit.
        self._lacks_its_loss = False  # True if loaded without the loss that it was trained with.
        self._used_cross_entropy = False  # It stays False if a subclass's `loss` replaces ours.
        input_shape = getattr(self.network, "input_shape", None)
        if input_shape:
            self.example_input_array = torch.zeros(_EXAMPLE_WINDOWS, *input_shape)

    @classmethod
    def from_datamodule(cls, data: EEGDataModule, **changes: Any) -> Self:
        """Build the experiment's network and recipe, with the initial weights that `train` uses.

        Args:
            data: Gives the experiment, the input's shape, the classes and the fold's seed.
            **changes: Arguments of the class that replace or add to those, such as `lr`.
        """
        model = data.experiment.model
        if not isinstance(model, Recipe):
            raise UserError(
                f"model={model.to_dict()['name']} is not a network. Configure one, such as "
                "model=rcnn, or wrap your own: EEGClassifier(network, n_classes=len(data.classes))."
            )
        layout = data.windows.layout
        arguments = _arguments_from_experiment(data, model) | changes
        builds_network = "network" not in changes
        builds_loss = "loss" not in changes

        # The initial weights are drawn from the fold's seed. The caller's generator is restored.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(arguments["seed"] or 0)
            if builds_network:
                arguments["network"] = model.start(layout, data.classes)
            if builds_loss and isinstance(model.loss, Target):
                weights = _weights_or_ones(arguments["class_weights"], len(data.classes))
                arguments["loss"] = make_loss(model.loss, weights)
            module = cls(**arguments)

        if builds_network:
            module.blueprint = model_blueprint(model, layout)
        if model.freeze is True:  # A plugin may have a method or another key of that name.
            named_weights = module.network.named_parameters()
            module.frozen = [name for name, weight in named_weights if not weight.requires_grad]
        return module

    # The steps

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return logits shaped (batch, n_classes)."""
        return _checked_logits(self.network, x, self.settings.n_classes)

    def loss(self, logits: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        """Return the mean loss of (batch, n_classes) logits for (batch,) classes."""
        if self.criterion is not None:
            return self.criterion(logits, y)
        weights = self.class_weights.to(logits.dtype)
        self._used_cross_entropy = True
        window_losses = nn.functional.cross_entropy(
            logits, y, weights, reduction="none", label_smoothing=self.settings.label_smoothing
        )
        # PyTorch's own mean would divide by the batch's total weight, and not by its size.
        return window_losses.mean()

    def training_step(self, batch: Batch, batch_idx: int) -> torch.Tensor:
        """Return the loss to minimise, with any mixup and any penalty of CORAL or DANN."""
        x, y = batch
        mixup = self.settings.mixup
        if mixup:  # Each window is blended with the one before it, and so is its loss.
            share = _draw_mixup_share(mixup)
            x = share * x + (1 - share) * x.roll(1, dims=0)

        penalty = None
        if self.alignment:
            logits, penalty = self._logits_and_penalty(x)
        else:
            logits = self._logits(x)

        loss = self.loss(logits, y)
        if mixup:
            loss = share * loss + (1 - share) * self.loss(logits, y.roll(1))
        self.train_meter.update(loss, logits, y)
        if penalty is None:
            return loss
        return loss + self.settings.adapt_weight * penalty

    def _logits_and_penalty(self, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the logits, and the CORAL or DANN loss against as many unlabelled test windows."""
        assert self.alignment is not None
        assert self._data is not None
        test_x = self._data.batches.unlabelled(len(x)).to(x)
        with adaptation.embeddings_of(self.network) as embeddings:
            # In two passes, batch norm normalises the test and the training windows separately. A
            # momentum of 0 in the second pass keeps the test windows' running statistics.
            self(test_x)
            with adaptation.batch_norm_momentum(self, 0.0):
                logits = self._logits(x)

        progress = self.global_step / max(self.trainer.estimated_stepping_batches, 1)
        with self._without_autocast():
            training_embedding = embeddings[-1].to(self.dtype)
            test_embedding = embeddings[0].to(self.dtype)
            penalty = self.alignment(training_embedding, test_embedding, progress)
        return logits, penalty

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        """Count the batch in the `val_` metrics."""
        x = batch[0]
        y = batch[1]
        logits = self.evaluation_logits(x, validation=True)
        self.val_meter.update(self.loss(logits, y), logits, y)

    def test_step(self, batch: Batch, batch_idx: int) -> torch.Tensor:
        """Count the batch in the `test_` metrics, and return its probabilities."""
        x = batch[0]
        y = batch[1]
        with self._without_autocast():
            logits = self.evaluation_logits(x)
        self.test_meter.update(self.loss(logits, y), logits, y)
        return logits.softmax(dim=1)

    def predict_step(self, batch: Batch | torch.Tensor, batch_idx: int = 0) -> torch.Tensor:
        """Return the probabilities of a batch, which may come with its classes or without."""
        x = batch if isinstance(batch, torch.Tensor) else batch[0]
        with self._without_autocast():
            return self.evaluation_logits(x).softmax(dim=1)

    def evaluation_logits(self, x: torch.Tensor, validation: bool = False) -> torch.Tensor:
        """Return logits for validation or test windows, with batch norm adapted to them if need be.

        Under `adabn`, batch norm always takes the statistics of `x`. Under `coral` and `dann`,
        training has left it with the test windows' statistics, so only validation needs others.
        """
        has_test_statistics = self.alignment is not None
        if self.settings.adapt == "none" or (has_test_statistics and not validation):
            return self._logits(x)
        with adaptation.batch_norm_of(self, x):
            return torch.cat([self._logits(chunk) for chunk in x.split(_ADAPTED_CHUNK_WINDOWS)])

    def _logits(self, x: torch.Tensor) -> torch.Tensor:
        """Return the logits in at least float32, which a loss needs."""
        logits = self(x)
        return logits.to(torch.promote_types(logits.dtype, torch.float32))

    def _without_autocast(self) -> contextlib.AbstractContextManager[Any]:
        """Return a block in which mixed precision is off."""
        return torch.autocast(self.device.type, enabled=False)

    # The optimizer

    def configure_optimizers(self) -> Any:
        """Return the recipe's optimizer, with its schedule if it has one."""
        # Lightning's Tuner leaves the rate that it finds in `hparams`, and nowhere else.
        self.hparams["lr"] = float(self.hparams["lr"])
        self.settings = self.settings.replace(lr=self.hparams["lr"])

        optimizer = optimizers.make_optimizer(self, self.settings, self.alignment)
        if self.settings.schedule == "constant":
            return optimizer
        if self.settings.schedule == "plateau":
            schedule = optimizers.plateau_schedule(optimizer)
        else:
            schedule = optimizers.cosine_schedule(optimizer, self.trainer)
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        """Step any scheduler but that of `plateau`, which `on_train_epoch_end` has stepped."""
        if scheduler is not optimizers.find_plateau_scheduler(self.trainer):
            super().lr_scheduler_step(scheduler, metric)

    # The epochs

    @property
    def _data(self) -> EEGDataModule | None:
        """The Trainer's EEGDataModule, or None if the user gave it data of another kind."""
        data = getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, EEGDataModule) else None

    def setup(self, stage: str) -> None:
        """Refuse data that do not fit the module, and warn of data from another fold."""
        data = self._data
        _require_matching_data(self.settings, data)
        if data is None:
            return
        if self.example_input_array is None:
            self.example_input_array = torch.zeros(_EXAMPLE_WINDOWS, *data.input_shape)
        if self.trained_on not in (None, data.training_id):
            warn(
                "The module was trained on another fold or experiment than these data. If that "
                "held any of these test windows, the score is leaky. Make a module per fold."
            )

    def on_train_start(self) -> None:
        """Remember which data the module is first trained on, and warn if it has lost its loss."""
        if self._lacks_its_loss:
            warn(
                "The module was trained with a loss that its checkpoint cannot hold, and goes on "
                "with cross-entropy. Pass it again: load_from_checkpoint(path, loss=…)."
            )
        if self._data and not self.trained_on:
            self.trained_on = self._data.training_id

    def on_train_epoch_start(self) -> None:
        """Reset the meter, hold a frozen network's batch norm still, and seed the epoch."""
        self.train_meter.reset()  # An interrupted epoch leaves its counts behind.
        # `adapt` works through the statistics of batch norm, so it needs them to go on changing.
        if self.frozen and self.settings.adapt == "none":
            for norm in adaptation.batch_norms(self.network):
                norm.eval()
        if self.settings.seed is not None:
            torch.manual_seed(derive_seed(self.settings.seed, self.current_epoch, self.global_rank))

    def on_train_epoch_end(self) -> None:
        """Log the `train_` metrics, and step the schedule `plateau`."""
        metrics = self.train_meter.finish()
        self.log_dict(metrics, sync_dist=True)
        # Lightning would step it after the checkpoint is saved, so a resumed run would miss a step.
        plateau = optimizers.find_plateau_scheduler(self.trainer)
        if plateau:
            plateau.step(float(metrics[optimizers.PLATEAU_METRIC]))

    def on_train_end(self) -> None:
        """Warn if `label_smoothing` had no effect."""
        if self.settings.label_smoothing and not self._used_cross_entropy:
            warn(
                f"label_smoothing was not used, since {type(self).__name__} computes its own "
                "loss. Call super().loss(logits, y) there, or smooth within your loss."
            )

    def on_validation_epoch_end(self) -> None:
        """Log the `val_` metrics, by which `BestEpoch` chooses."""
        self.log_dict(self.val_meter.finish(), sync_dist=True)

    def on_test_epoch_end(self) -> None:
        """Log the `test_` metrics."""
        self.log_dict(self.test_meter.finish(), sync_dist=True)

    # The checkpoints

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the network's blueprint, and what the module knows of its training."""
        # `load_from_checkpoint` passes these arguments to `__init__`.
        arguments = checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY]
        arguments["lr"] = float(arguments["lr"])  # The Tuner may have left a NumPy number.
        if isinstance(self.network, AdaptedNetwork):  # That is, model=module.
            arguments["network"] = None
            arguments["blueprint"] = self.blueprint
        else:
            arguments["network"] = self.blueprint
        checkpoint["trained_on"] = self.trained_on
        checkpoint["frozen"] = self.frozen
        checkpoint["own_loss"] = self.criterion is not None

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restore what `on_save_checkpoint` added, and freeze the same weights again."""
        self.trained_on = checkpoint.get("trained_on")
        self.frozen = checkpoint.get("frozen", self.frozen)
        for name in self.frozen:
            self.network.get_parameter(name).requires_grad_(False)

        # A module can predict without its loss, but then has no place for that loss's weights.
        had_user_loss = checkpoint.get("own_loss", False)
        self._lacks_its_loss = had_user_loss and self.criterion is None
        if self._lacks_its_loss:
            checkpoint["state_dict"] = {
                name: tensor
                for name, tensor in checkpoint["state_dict"].items()
                if not name.startswith("criterion.")
            }

    def to_onnx(self, file_path: Any = None, input_sample: Any = None, **options: Any) -> Any:
        """Export as Lightning does, but in evaluation mode, and for any batch size by default."""
        require_extra("onnxscript", "onnxscript", "to_onnx")
        # `dynamic_shapes` is an option of the newer exporter, and `dynamic_axes` of the older one.
        if options.get("dynamo", True) and "dynamic_axes" not in options:
            options.setdefault("dynamic_shapes", ({0: "batch"},))
        was_training = self.training
        try:
            self.eval()
            return super().to_onnx(file_path, input_sample, **options)
        finally:
            self.train(was_training)


def _arguments_from_experiment(data: EEGDataModule, recipe: Recipe) -> dict[str, Any]:
    """Return the arguments of `EEGClassifier` for this fold, all but the network and the loss."""
    arguments = {
        "n_classes": len(data.classes),
        "class_weights": data.class_weights,
        "adapt": data.experiment.adapt,
        "seed": data.seed,
    }
    model_keys = recipe.to_dict()
    for name in StepRecipe.model_fields:
        if name != "label_smoothing":
            arguments[name] = model_keys[name]
    # A 0 would override the default of a subclass that has its own argument of this name.
    if smoothing := recipe.shared_key("label_smoothing"):
        arguments["label_smoothing"] = smoothing
    return arguments


def _weights_or_ones(
    class_weights: Sequence[float] | torch.Tensor | None, n_classes: int
) -> list[float]:
    """Return the class weights as plain floats. Without any, all classes weigh the same."""
    if class_weights is None:
        return [1.0] * n_classes
    return [float(weight) for weight in class_weights]


def _as_criterion(loss: Loss | None) -> Criterion | None:
    """Wrap a user's loss, unless `make_loss` has done so."""
    if loss is None or isinstance(loss, Criterion):
        return loss
    return Criterion(loss)


def _draw_mixup_share(alpha: float) -> float:
    """Draw a window's share in its mixup blend. It is at least half, so `y` is still its class."""
    share = float(torch.distributions.Beta(alpha, alpha).sample())
    return max(share, 1 - share)


def _check_arguments(network: object, n_classes: object) -> None:
    """Explain the usual slips: a class for a network, names for `n_classes`, a final softmax."""
    if not isinstance(network, nn.Module | Mapping | None):
        raise UserError(f"{network!r} is not an nn.Module. Give an instance, as in YourNetwork(…).")
    if not isinstance(n_classes, numbers.Integral):
        raise UserError(f"n_classes={n_classes!r} is not a number. Use len(data.classes).")
    if isinstance(network, nn.Sequential) and isinstance(network[-1], nn.Softmax | nn.Sigmoid):
        warn(
            f"The network ends in {type(network[-1]).__name__}, but must give logits: the loss and "
            "the probabilities apply a softmax themselves. Remove that layer."
        )


def _checked_logits(network: nn.Module, x: torch.Tensor, n_classes: int) -> torch.Tensor:
    """Run the network, and explain a wrong shape of its input or of its output."""
    try:
        logits = network(x)
    except RuntimeError as error:
        # The error keeps its type, since Lightning handles some, such as running out of memory.
        error.add_note(
            f"The network was given a batch shaped {tuple(x.shape)}, that is (batch, "
            "*data.input_shape). One that begins with nn.Linear needs nn.Flatten() before it."
        )
        raise
    if isinstance(logits, torch.Tensor) and logits.shape[1:] != (n_classes,):
        raise UserError(
            f"The network gives outputs shaped {tuple(logits.shape)}, and there are {n_classes} "
            f"classes. It must give one logit for each: (batch, {n_classes})."
        )
    return logits


def _require_matching_data(settings: ModuleSettings, data: EEGDataModule | None) -> None:
    """Refuse data whose `adapt`, or whose number of classes, is not the module's."""
    # Only the experiment's `adapt` marks the scores as transductive, and shapes the batches.
    data_adapt = data.experiment.adapt if data else "none"
    if settings.adapt != data_adapt:
        raise UserError(
            f"The module has adapt={settings.adapt}, and the data have adapt={data_adapt}. Give "
            "the same to EEGClassifier and to the experiment of its EEGDataModule."
        )
    if data and len(data.classes) != settings.n_classes:
        raise UserError(
            f"The module has n_classes={settings.n_classes}, and the data have "
            f"{len(data.classes)}: {', '.join(data.classes)}. Use len(data.classes)."
        )
