"""The LightningModule that trains any network.

It begins with what a subclass builds a method from. Its hooks then come in four groups: the steps,
the optimizer, the epochs, and the checkpoints. `MeteredModule` has those that log the metrics.

The names of its submodules, its hyperparameters and the keys that `on_save_checkpoint` adds are
stored in checkpoints, from which unfinished runs resume. A new public member needs a name that no
user's subclass is likely to have already, since it would hide a submodule of that name.

A *recipe* is the `model.*` keys that say how a network is trained. A *blueprint* describes a
network in plain values, so that a checkpoint can rebuild it. `adapt` names a method of
`networks.adaptation` (AdaBN, CORAL or DANN), which adapts the network to unlabelled test windows.
"""

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import nn

from eegemo.core.errors import UserError, require_extra, warn
from eegemo.core.seeds import derive_seed
from eegemo.core.targets import Target
from eegemo.data.settings import Adapt
from eegemo.models.own_classifier import make_classifier
from eegemo.models.recipe import ModuleSettings, Recipe
from eegemo.networks import adaptation
from eegemo.networks.adapter import AdaptedNetwork
from eegemo.networks.float32 import full_precision
from eegemo.networks.freezing import evaluation_mode
from eegemo.networks.hooks import describe_unused_hooks
from eegemo.networks.precision import has_float64_weights
from eegemo.training import optimizers
from eegemo.training.arguments import arguments_from_experiment, bind_configured, weights_or_ones
from eegemo.training.augmentation import configured_augmentation
from eegemo.training.batch import Batch, upload
from eegemo.training.batches import SINGLE_PROCESS, Batches, training_batches
from eegemo.training.blueprint import Blueprint, build_network, model_blueprint, network_blueprint
from eegemo.training.checks import (
    check_arguments,
    checked_logits,
    require_matching_data,
    require_no_subclass,
)
from eegemo.training.datamodule import EEGDataModule
from eegemo.training.frozen_parts import FrozenParts
from eegemo.training.loss import Criterion, Loss, make_loss
from eegemo.training.metered import MeteredModule
from eegemo.training.unused import KeyUse

# With `adapt`, an evaluation batch holds a whole subject or more. It passes through the network
# this many windows at a time, which bounds the memory.
_ADAPTED_CHUNK_WINDOWS = 256
# Lightning traces the network on an example. With one window, an export may hard-code that size.
_EXAMPLE_WINDOWS = 2
# DANN's adversary, which tells training windows from test windows, learns this many times as fast
# as the network. An adversary that lags behind gives the network no useful gradient.
_ADVERSARY_RATE_FACTOR = 10
# A checkpoint holds no code, so it lacks these arguments. The words are for a warning.
_LOSABLE_ARGUMENTS = {
    "loss": "a loss that its checkpoint cannot hold, and goes on with cross-entropy.",
    "augment": "an augmentation that its checkpoint cannot hold, and goes on without it.",
}
# Lightning gives these hooks a batch that is still on the CPU.
_HOST_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device")

Augmentation = Callable[[torch.Tensor, torch.Tensor | None], torch.Tensor]


class EEGClassifier(MeteredModule):
    """Trains a network on `(x, y)` batches. A subclass may replace the loss or the whole step.

    Each epoch it logs `loss`, `accuracy` and `balanced_accuracy`, with the prefix `train_`, `val_`
    or `test_`, and also `val_macro_f1`. `Trainer.predict` gives probabilities. Testing and
    predicting are done in float32.

    A checkpoint holds no code. So pass your own `network=` to `load_from_checkpoint` again, and to
    go on training also any `loss=`, and any optimizer or schedule that is not PyTorch's own.

    A step of your own may log `train_accuracy`. A run never calls a `predict_step` of your own.
    Under DDP, a step that leaves some weights unused needs
    `strategy="ddp_find_unused_parameters_true"`.

    Args:
        network: Any module from (batch, *input_shape) to (batch, n_classes) logits.
        n_classes: The number of classes.
        class_weights: A weight for each class in the loss. By default they weigh the same.
        adapt: `none`, `adabn`, `coral`, `dann` or `own`, as in the data's experiment.
        seed: If given, PyTorch is seeded from it at each epoch, so that a run repeats and resumes
            exactly.
        loss: A module or function of (logits, y), in place of the weighted cross-entropy.
        augment: A function of (x, y) that returns another x for each training batch.
        **recipe: `lr` (0.001), `weight_decay` (0), `optimizer` (`adam`), `schedule` (`constant`),
            `mixup` (0), `label_smoothing` (0) and `adapt_weight` (1), as the `model.*` keys of
            those names. `optimizer` and `schedule` also take a class or a function.

    Attributes:
        network: The network.
        unranked_epochs: So many first epochs, such as those of pretraining, cannot be the best
            epoch, and use up no patience. A subclass sets it.
        automatic_augmentation: With False, training batches come as they are, and the step calls
            `augmented` itself, as for two views of each window.

    Examples:
        >>> from eegemo.networks import ResidualCNN
        >>> module = EEGClassifier(ResidualCNN((1, 8, 8), 2), n_classes=2, lr=1e-4)
        >>> module(torch.zeros(5, 1, 8, 8)).shape
        torch.Size([5, 2])
    """

    class_weights: torch.Tensor
    unranked_epochs: int = 0
    automatic_augmentation: bool = True

    def __init__(
        self,
        network: nn.Module | Blueprint | None,
        n_classes: int,
        *,
        class_weights: Sequence[float] | torch.Tensor | None = None,
        adapt: Adapt = "none",
        seed: int | None = None,
        loss: Loss | None = None,
        augment: Augmentation | None = None,
        **recipe: Any,
    ) -> None:
        # `load_from_checkpoint` passes a blueprint as `network`. For model=module it comes as
        # `blueprint` instead, which leaves `network` for the class that the user must name.
        module_blueprint = recipe.pop("blueprint", None)
        named_class = None
        if module_blueprint and not isinstance(network, AdaptedNetwork):
            named_class = network
            network = module_blueprint
        check_arguments(network, n_classes)
        if type(self) is EEGClassifier and isinstance(network, Mapping):
            require_no_subclass(network)

        weights = weights_or_ones(class_weights, n_classes)
        values = {"n_classes": n_classes, "class_weights": weights, "adapt": adapt, "seed": seed}
        settings = ModuleSettings.parse(values | recipe, "")
        super().__init__(settings.n_classes)
        self.settings = settings
        objects = ["network", "loss", "blueprint"]
        if augment is not None:  # Otherwise the name may be a subclass's own argument.
            objects.append("augment")
        self.save_hyperparameters(ignore=objects, logger=False)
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
        self._augmentation = augment
        self.alignment = adaptation.prepare(self.network, adapt)  # CORAL's or DANN's loss, or None.
        self.register_buffer("class_weights", torch.tensor(weights), persistent=False)

        self.frozen: list[str] = []  # The names of the weights that `model.freeze` keeps fixed.
        self._frozen_parts = FrozenParts(self.network, holds_statistics=not self._adapts_batch_norm)
        self.is_built_in_float64 = has_float64_weights(self.network)
        self.trained_on: str | None = None  # The `training_id` of the data of its first fit.
        self._recipe_schedulers: list[Any] = []
        self._lost_arguments: list[str] = []  # What it trained with, and was loaded without.
        self._key_use = KeyUse(self.settings, loss=loss, augment=augment)
        input_shape = getattr(self.network, "input_shape", None)
        if input_shape:
            self.example_input_array = torch.zeros(_EXAMPLE_WINDOWS, *input_shape)

    @classmethod
    def from_datamodule(cls, data: EEGDataModule, **changes: Any) -> Self:
        """Build the experiment's network and recipe, with the initial weights that `train` uses.

        If the experiment has a `model.classifier`, the result is of that class.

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
        arguments = arguments_from_experiment(data, model) | changes
        builds_network = "network" not in changes
        builds_loss = "loss" not in changes

        # The initial weights are drawn from the fold's seed. The caller's generator is restored.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(arguments["seed"] or 0)
            if builds_network:
                arguments["network"] = model.start(layout, data.classes)
            if builds_loss and isinstance(model.loss, Target):
                weights = weights_or_ones(arguments["class_weights"], len(data.classes))
                arguments["loss"] = make_loss(model.loss, weights)
            if model.shared_key("augment") and "augment" not in changes:
                arguments["augment"] = configured_augmentation(data)
            if model.classifier_target is None:
                module = cls(**arguments)
            else:
                call = bind_configured(cls, model.classifier_target, data, changes)
                module = make_classifier(call, arguments)

        module._key_use.take_defaults_of(type(model))
        if builds_network:
            module.blueprint = model_blueprint(model, layout)
        if model.freeze is True:  # A plugin may have a method or another key of that name.
            named_weights = module.network.named_parameters()
            module.frozen = [name for name, weight in named_weights if not weight.requires_grad]
        return module

    # What a subclass builds a method from

    @property
    def network_head(self) -> nn.Linear:
        """The network's last linear layer. Its `in_features` is the width of the embedding."""
        return adaptation.head_of(self.network, self.settings.n_classes)

    def logits_and_embedding(self, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Run the network once, and return its logits and the input of `network_head`."""
        with adaptation.inputs_of(self.network_head) as embeddings:
            logits = checked_logits(self.network, x, self.settings.n_classes)
        return _at_least_float32(logits), embeddings[-1]

    def augmented(self, x: torch.Tensor, y: torch.Tensor | None = None) -> torch.Tensor:
        """Return the windows after `model.augment`, which draws anew at each call."""
        if self._augmentation is None:
            return x
        self._key_use.note("augment")
        return self._augmentation(x, y)

    def unlabelled_batch(self, n_windows: int | None = None) -> Batch:
        """Under `adapt=own`, return so many test windows, drawn at random, or else all of them.

        The batch has their `subject` and `session`, and no `ratings`. Its `y`, `trial` and
        `stimulus` are -1, since each could give the class away.
        """
        if self.settings.adapt != "own" or self._data is None:
            raise UserError(
                "unlabelled_batch gives test windows, which makes the score transductive. It needs "
                "adapt=own in the experiment, and an EEGDataModule."
            )
        self._key_use.note("adapt")
        batch = self._data.batches.unlabelled(n_windows).to(self.device)
        return batch._replace(x=batch.x.to(self.dtype))

    def draw_batches(
        self, windows: pd.DataFrame, batch_size: int, rng: np.random.Generator
    ) -> Iterable[Sequence[int] | np.ndarray]:
        """Return an epoch's training batches, each as row numbers. By default they are shuffled.

        A subclass may repeat or leave out rows, and vary the batches by `self.current_epoch`.

        Args:
            windows: `data.train_windows`, whose rows are numbered from 0.
            batch_size: `model.batch_size`.
            rng: It is seeded from the fold and the epoch. Under DDP it is the same in every
                process, and the batches are dealt out whole.
        """
        return training_batches([np.arange(len(windows))], batch_size, SINGLE_PROCESS, rng)

    @property
    def has_own_draw(self) -> bool:
        """Whether a subclass chooses the batches. `EEGDataModule` asks this."""
        return overrides(type(self), "draw_batches")

    # The steps

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return logits shaped (batch, n_classes)."""
        return checked_logits(self.network, x, self.settings.n_classes)

    def loss(self, logits: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        """Return the mean loss of (batch, n_classes) logits for (batch,) classes."""
        if self._is_in_training_loop:
            self._key_use.note("loss", "label_smoothing")
        if self.criterion is not None:
            return self.criterion(logits, y)
        weights = self.class_weights.to(logits.dtype)
        window_losses = nn.functional.cross_entropy(
            logits, y, weights, reduction="none", label_smoothing=self.settings.label_smoothing
        )
        # PyTorch's own mean would divide by the batch's total weight, and not by its size.
        return window_losses.mean()

    def _apply_batch_transfer_handler(self, batch: Any, *arguments: Any, **options: Any) -> Any:
        """Move a batch to the device as Lightning does, and augment it if it is for training.

        With the public `on_after_batch_transfer`, Lightning would warn in every program that has
        a DataModule, and a user's own such hook would switch the augmentation off.
        """
        batch = super()._apply_batch_transfer_handler(batch, *arguments, **options)
        if self._is_in_training_loop:
            self._frozen_parts.before_batch(self)
        is_wanted = self._augmentation is not None and self.automatic_augmentation
        if not is_wanted or not self._is_in_training_loop:
            return batch
        x, y = batch
        return Batch(self.augmented(x, y), y)

    def training_step(self, batch: Batch, batch_idx: int) -> torch.Tensor:
        """Return the loss to minimise, with any mixup and any penalty of CORAL or DANN."""
        x, y = batch
        self._key_use.note("mixup")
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
        self._key_use.note("adapt")
        test_x = upload(self._data.batches.unlabelled(len(x)).x, x.device).to(x.dtype)
        _, head = adaptation.last_linear(self.network)
        with adaptation.inputs_of(head) as embeddings:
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
        with full_precision(self.device):
            logits = self.evaluation_logits(x)
        self.test_meter.update(self.loss(logits, y), logits, y)
        return logits.softmax(dim=1)

    def predict_step(self, batch: Batch | torch.Tensor, batch_idx: int = 0) -> torch.Tensor:
        """Return the probabilities of a batch, which may come with its classes or without."""
        x = batch if isinstance(batch, torch.Tensor) else batch[0]
        with full_precision(self.device):
            return self.evaluation_logits(x).softmax(dim=1)

    def evaluation_logits(self, x: torch.Tensor, validation: bool = False) -> torch.Tensor:
        """Return logits for validation or test windows, with batch norm adapted to them if need be.

        Under `adabn`, batch norm always takes the statistics of `x`. Under `coral` and `dann`,
        training has left it with the test windows' statistics, so only validation needs others.
        """
        has_test_statistics = self.alignment is not None
        if not self._adapts_batch_norm or (has_test_statistics and not validation):
            return self._logits(x)
        with adaptation.batch_norm_of(self, x):
            return torch.cat([self._logits(chunk) for chunk in x.split(_ADAPTED_CHUNK_WINDOWS)])

    def _logits(self, x: torch.Tensor) -> torch.Tensor:
        """Return the logits in at least float32, which a loss needs."""
        return _at_least_float32(self(x))

    @property
    def _adapts_batch_norm(self) -> bool:
        """Whether `adapt` is a built-in method, each of which works through batch norm."""
        return self.settings.adapt in adaptation.METHODS

    def _without_autocast(self) -> contextlib.AbstractContextManager[Any]:
        """Return a block in which mixed precision is off."""
        return torch.autocast(self.device.type, enabled=False)

    # The optimizer

    def configure_optimizers(self) -> Any:
        """Return the recipe's optimizer of all the weights, with its schedule if it has one."""
        adversary_weights = list(self.alignment.parameters()) if self.alignment else []
        adversary_set = set(
            adversary_weights
        )  # `in` would compare the values of tensors in a list.
        other_weights = [weight for weight in self.parameters() if weight not in adversary_set]
        groups: list[dict[str, Any]] = [{"params": other_weights}]
        if adversary_weights:
            adversary_rate = _ADVERSARY_RATE_FACTOR * float(self.hparams["lr"])
            groups.append({"params": adversary_weights, "lr": adversary_rate})
        config = self.recipe_optimizer(groups)
        return config if "lr_scheduler" in config else config["optimizer"]

    def recipe_optimizer(self, weights: Iterable[Any]) -> dict[str, Any]:
        """Return the recipe's `optimizer` of these weights, and its `lr_scheduler` if it has one.

        `configure_optimizers` may return one such dict, or a list of them.

        Args:
            weights: Parameters, or groups of them such as `[{"params": …, "lr": 0.01}]`.
        """
        # Lightning's Tuner leaves the rate that it finds in `hparams`, and nowhere else.
        self.hparams["lr"] = float(self.hparams["lr"])
        self.settings = self.settings.replace(lr=self.hparams["lr"])

        optimizer = optimizers.make_optimizer(self, self.settings, weights)
        self._key_use.note("optimizer", *optimizers.keys_passed_on(self.settings))
        schedule = optimizers.make_schedule(optimizer, self.settings, self.trainer)
        if schedule is None:
            return {"optimizer": optimizer}
        self._recipe_schedulers.append(schedule["scheduler"])
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        """Step any scheduler but those that `on_train_epoch_end` has stepped."""
        if all(scheduler is not config.scheduler for config in self._plateau_configs()):
            super().lr_scheduler_step(scheduler, metric)

    def _plateau_configs(self) -> list[Any]:
        """Return Lightning's configs of the recipe's schedules that wait for a metric to stall.

        Lightning would step them after the checkpoint is saved, so a resumed run would miss a step.
        """
        configs = []
        for config in self.trainer.lr_scheduler_configs:
            is_ours = config.scheduler in self._recipe_schedulers
            if config.reduce_on_plateau and (
                is_ours or config.monitor == optimizers.PLATEAU_METRIC
            ):
                configs.append(config)
        return configs

    # The epochs

    @property
    def _data(self) -> EEGDataModule | None:
        """The Trainer's EEGDataModule, or None if the user gave it data of another kind."""
        data = getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, EEGDataModule) else None

    def setup(self, stage: str) -> None:
        """Refuse data that do not fit the module, and warn of another fold and of unused hooks."""
        data = self._data
        require_matching_data(self.settings, data)
        if stage == "fit":
            self._frozen_parts.before_fit(self)
            if unused_hooks := describe_unused_hooks(self.network):
                warn(unused_hooks)
        if data and self.example_input_array is None:
            self.example_input_array = torch.zeros(_EXAMPLE_WINDOWS, *data.input_shape)
        # Lightning converts every batch to its precision, but not the example of its summary.
        precision = self.trainer.precision_plugin
        self.example_input_array = precision.convert_input(self.example_input_array)
        if data and self.trained_on and not data.has_training_id(self.trained_on):
            warn(
                "The module was trained on another fold or experiment than these data. If that "
                "held any of these test windows, the score is leaky. Make a module per fold."
            )

    def on_train_start(self) -> None:
        """Remember which data the module is first trained on, and warn of what it has lost."""
        for name in self._lost_arguments:
            warn(
                f"The module was trained with {_LOSABLE_ARGUMENTS[name]} Pass it again: "
                f"load_from_checkpoint(path, {name}=…)."
            )
        if self._data and not self.trained_on:
            self.trained_on = self._data.training_id
        self._key_use.note_optimizers(self.trainer)

    def on_train_epoch_start(self) -> None:
        """Reset the meter, hold the frozen parts still, seed the epoch, and place its batches."""
        super().on_train_epoch_start()
        self._frozen_parts.before_epoch(self)
        if self.settings.seed is not None:
            torch.manual_seed(derive_seed(self.settings.seed, self.current_epoch, self.global_rank))
        loader = self.trainer.train_dataloader
        if isinstance(loader, Batches) and self.device.type != "cpu" and not self._reads_on_host:
            loader.serve_next_pass_on(self.device)

    @property
    def _reads_on_host(self) -> bool:
        """Whether the user has a hook that expects a batch before it is on the device."""
        data = getattr(self.trainer, "datamodule", None)
        owners = [self] if data is None else [self, data]
        return any(is_overridden(hook, owner) for owner in owners for hook in _HOST_HOOKS)

    def on_train_epoch_end(self) -> None:
        """Log the `train_` metrics, and step the schedules that wait for a plateau."""
        metrics = self._log_training_metrics()
        if not metrics:
            return
        latest = self.trainer.callback_metrics | metrics
        for config in self._plateau_configs():
            if config.monitor in latest:  # Lightning explains a missing one.
                config.scheduler.step(float(latest[config.monitor]))

    def teardown(self, stage: str) -> None:
        """Warn of each key that a subclass has left without effect, even in its last hooks."""
        if stage != "fit" or not self._key_use.has_begun:
            return
        has_stepped = any(scheduler.last_epoch > 0 for scheduler in self._recipe_schedulers)
        if self._recipe_schedulers and (self.automatic_optimization or has_stepped):
            self._key_use.note("schedule")
        self._key_use.warn_of_unused(type(self).__name__)

    # The checkpoints

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the network's blueprint, and what the module knows of its training."""
        # `load_from_checkpoint` passes these arguments to `__init__`.
        arguments = checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY]
        arguments["lr"] = float(arguments["lr"])  # The Tuner may have left a NumPy number.
        for name in ("optimizer", "schedule"):  # A subclass may have recorded the objects.
            arguments[name] = self.settings.to_dict()[name]
        if isinstance(self.network, AdaptedNetwork):  # That is, model=module.
            arguments["network"] = None
            arguments["blueprint"] = self.blueprint
        else:
            arguments["network"] = self.blueprint
        checkpoint["trained_on"] = self.trained_on
        checkpoint["frozen"] = self.frozen
        checkpoint["frozen_parts"] = self._frozen_parts.state_dict(self)
        checkpoint["own_loss"] = self.criterion is not None
        checkpoint["own_augment"] = self._augmentation is not None

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restore what `on_save_checkpoint` added, and freeze the same weights again."""
        self.trained_on = checkpoint.get("trained_on")
        self.frozen = checkpoint.get("frozen", self.frozen)
        for name in self.frozen:
            self.network.get_parameter(name).requires_grad_(False)
        self._frozen_parts.load_state_dict(checkpoint.get("frozen_parts", {}))

        # A module can predict without these, but then has no place for their weights.
        self._lost_arguments = []
        for argument, part in (("loss", "criterion"), ("augment", "_augmentation")):
            if checkpoint.get(f"own_{argument}") and getattr(self, part) is None:
                self._lost_arguments.append(argument)
                checkpoint["state_dict"] = {
                    name: tensor
                    for name, tensor in checkpoint["state_dict"].items()
                    if not name.startswith(f"{part}.")
                }

    def to_onnx(self, file_path: Any = None, input_sample: Any = None, **options: Any) -> Any:
        """Export as Lightning does, but in evaluation mode, and for any batch size by default."""
        require_extra("onnxscript", "onnxscript", "to_onnx")
        # `dynamic_shapes` is an option of the newer exporter, and `dynamic_axes` of the older one.
        if options.get("dynamo", True) and "dynamic_axes" not in options:
            # An older PyTorch defaults to the older exporter, and may not take an axis as a name.
            options["dynamo"] = True
            batch_axis = "batch" if torch.__version__ >= "2.9" else torch.export.Dim("batch")
            options.setdefault("dynamic_shapes", ({0: batch_axis},))
        with evaluation_mode(self):
            return super().to_onnx(file_path, input_sample, **options)


def overrides(cls: Any, hook: str) -> bool:
    """Whether a subclass of `EEGClassifier` has its own method of this name."""
    return getattr(cls, hook) is not getattr(EEGClassifier, hook)


def _at_least_float32(logits: torch.Tensor) -> torch.Tensor:
    """Return the logits in a precision that a loss can use."""
    return logits.to(torch.promote_types(logits.dtype, torch.float32))


def _as_criterion(loss: Loss | None) -> Criterion | None:
    """Wrap a user's loss, unless `make_loss` has done so."""
    if loss is None or isinstance(loss, Criterion):
        return loss
    return Criterion(loss)


def _draw_mixup_share(alpha: float) -> float:
    """Draw a window's share in its mixup blend. It is at least half, so `y` is still its class."""
    share = float(torch.distributions.Beta(alpha, alpha).sample())
    return max(share, 1 - share)
