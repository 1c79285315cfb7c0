"""The LightningModule that trains any network, with its metrics, optimizer and checkpoints."""

import contextlib
import functools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import nn
from torch.optim import lr_scheduler
from torchmetrics import SumMetric
from torchmetrics.classification import MulticlassConfusionMatrix

import eegemo.networks as networks
from eegemo.core.errors import UserError, require_extra, warn
from eegemo.core.registry import Component
from eegemo.core.seeds import derive_seed
from eegemo.core.targets import Target
from eegemo.data.settings import Adapt
from eegemo.features.base import Layout
from eegemo.models.recipe import ModuleSettings, Recipe, StepRecipe
from eegemo.networks import adaptation
from eegemo.networks.adapter import AdaptedNetwork
from eegemo.networks.base import EncoderNetwork
from eegemo.training.datamodule import Batch, EEGDataModule
from eegemo.training.loss import Criterion, Loss, make_loss

# A blueprint is a network as plain data, from which a checkpoint rebuilds it without import paths.
Blueprint = Mapping[str, Any]

_SUBJECT_CHUNK = 256  # windows; with `adapt`, an evaluation batch holds a whole subject or more
_OPTIMIZERS: dict[str, Any] = {
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
    "sgd": functools.partial(torch.optim.SGD, momentum=0.9),
}


class EEGClassifier(LightningModule):
    """Trains a network on `(x, y)` batches. Give or override `loss` to change what it minimises.

    Each epoch it logs `loss`, `accuracy` and `balanced_accuracy`, with the prefix `train_`, `val_`
    or `test_`. `Trainer.predict` gives probabilities. Testing and predicting are done in float32.

    Args:
        network: Any module from (batch, *input_shape) to (batch, n_classes) logits.
        n_classes: The number of classes.
        class_weights: A weight for each class in the loss. By default they weigh the same.
        adapt: `none`, `adabn`, `coral` or `dann`. It must be the `adapt` of the data's experiment.
        seed: If given, PyTorch is seeded from it at each epoch, so that a run repeats and resumes
            exactly.
        loss: A module or function of (logits, y), in place of the weighted cross-entropy.
        **recipe: `lr` (0.001), `weight_decay` (0), `optimizer` (`adam`), `schedule` (`constant`),
            `mixup` (0) and `adapt_weight` (1), as the `model.*` keys of those names.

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
        # A checkpoint of model=module holds a blueprint that waits for the user to name the class.
        named, waiting = None, recipe.pop("blueprint", None)
        if waiting and not isinstance(network, AdaptedNetwork):
            named, network = network, waiting
        _require_arguments(network, n_classes)
        given = [1.0] * n_classes if class_weights is None else list(map(float, class_weights))
        values = {"n_classes": n_classes, "class_weights": given, "adapt": adapt, "seed": seed}
        self.settings = ModuleSettings.parse(values | recipe, "")
        self.save_hyperparameters(ignore=["network", "loss", "blueprint"], logger=False)
        self.hparams.update(self.settings.to_dict())  # plain values, for weights_only=True

        self.blueprint = _blueprint_of(network) if isinstance(network, nn.Module) else network
        built = (
            network if isinstance(network, nn.Module) else _build_network(network, n_classes, named)
        )
        self.network: nn.Module = built
        self.criterion = loss if loss is None or isinstance(loss, Criterion) else Criterion(loss)
        self.frozen: list[str] = []  # the weights that `model.freeze` keeps
        self._lacks_its_loss = False
        self.alignment = adaptation.prepare(built, adapt)
        self.register_buffer("class_weights", torch.tensor(given), persistent=False)
        self.train_meter, self.val_meter, self.test_meter = (
            Meter(stage, n_classes) for stage in ("train", "val", "test")
        )
        self.trained_on: str | None = None  # see EEGDataModule.training_id
        if shape := getattr(built, "input_shape", None):
            self.example_input_array = torch.zeros(2, *shape)

    @classmethod
    def from_datamodule(cls, data: EEGDataModule, **changes: Any) -> Self:
        """The experiment's network and recipe, with the initial weights that `train` gives it.

        Args:
            data: Gives the experiment, the input's shape, the classes and the fold's seed.
            **changes: Arguments of the class that replace or add to those, such as `lr`.
        """
        model, layout = getattr(data.experiment, "model", None), data.windows.layout
        keys = data.experiment.model.to_dict()
        if not isinstance(model, Recipe):
            raise UserError(
                f"model={keys['name']} is not a network. Configure one, such as model=rcnn, or "
                "wrap your own: EEGClassifier(network, n_classes=len(data.classes))."
            )
        arguments = {
            "n_classes": len(data.classes),
            "class_weights": data.class_weights,
            "adapt": data.experiment.adapt,
            "seed": data.seed,
            **{name: keys[name] for name in StepRecipe.model_fields},
        } | changes
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(arguments["seed"] or 0)
            if "network" not in changes:
                arguments["network"] = model.start(layout, data.classes)  # type: ignore[attr-defined]
            if isinstance(model.loss, Target) and "loss" not in changes:
                weights = arguments["class_weights"]
                weights = [1.0] * len(data.classes) if weights is None else map(float, weights)
                arguments["loss"] = make_loss(model.loss, list(weights))
            module = cls(**arguments)
        if "network" not in changes:
            module.blueprint = _model_blueprint(keys, layout)
        if model.freeze is True:
            module.frozen = [n for n, w in module.network.named_parameters() if not w.requires_grad]
        return module

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Logits shaped (batch, n_classes)."""
        return _checked_logits(self.network, x, self.settings.n_classes)

    def loss(self, logits: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        """The mean loss of (batch, n_classes) logits for (batch,) classes."""
        if self.criterion is not None:
            return self.criterion(logits, y)
        weights = self.class_weights.to(logits.dtype)
        return nn.functional.cross_entropy(logits, y, weights, reduction="none").mean()

    def training_step(self, batch: Batch, batch_idx: int) -> torch.Tensor:
        x, y = batch
        alpha = self.settings.mixup
        if alpha:
            share = float(torch.distributions.Beta(alpha, alpha).sample())
            share = max(share, 1 - share)  # `y` must stay the dominant class of the mixup
            x = share * x + (1 - share) * x.roll(1, dims=0)
        logits, penalty = self._aligned(x) if self.alignment else (self._logits(x), None)
        loss = self.loss(logits, y)
        if alpha:
            loss = share * loss + (1 - share) * self.loss(logits, y.roll(1))
        self.train_meter.update(loss, logits, y)
        return loss if penalty is None else loss + self.settings.adapt_weight * penalty

    def _aligned(self, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the logits, and the CORAL or DANN loss against a batch of test windows."""
        assert self.alignment is not None and self._data is not None
        target = self._data.batches.unlabelled(len(x)).to(x)
        with adaptation.embeddings_of(self.network) as seen:
            # Batch norm normalises each domain alone, and keeps the test domain's statistics.
            self(target)
            with adaptation.batch_norm_momentum(self, 0.0):
                logits = self._logits(x)
        progress = self.global_step / max(self.trainer.estimated_stepping_batches, 1)
        with self._float32():
            return logits, self.alignment(seen[-1].to(self.dtype), seen[0].to(self.dtype), progress)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        logits = self.evaluation_logits(batch[0], validation=True)
        self.val_meter.update(self.loss(logits, batch[1]), logits, batch[1])

    def test_step(self, batch: Batch, batch_idx: int) -> torch.Tensor:
        with self._float32():
            logits = self.evaluation_logits(batch[0])
        self.test_meter.update(self.loss(logits, batch[1]), logits, batch[1])
        return logits.softmax(dim=1)

    def predict_step(self, batch: Batch | torch.Tensor, batch_idx: int = 0) -> torch.Tensor:
        with self._float32():
            x = batch if isinstance(batch, torch.Tensor) else batch[0]
            return self.evaluation_logits(x).softmax(dim=1)

    def evaluation_logits(self, x: torch.Tensor, validation: bool = False) -> torch.Tensor:
        """Logits for validation or test windows, with batch norm adapted to them if need be.

        `adabn` always adapts it. `coral` and `dann` leave it with the test windows' statistics, so
        they adapt it for validation only.
        """
        if self.settings.adapt == "none" or (self.alignment and not validation):
            return self._logits(x)
        with adaptation.batch_norm_of(self, x):
            return torch.cat([self._logits(chunk) for chunk in x.split(_SUBJECT_CHUNK)])

    def _logits(self, x: torch.Tensor) -> torch.Tensor:
        """Return the logits in at least float32, which a loss needs."""
        logits = self(x)
        return logits.to(torch.promote_types(logits.dtype, torch.float32))

    def _float32(self) -> contextlib.AbstractContextManager[Any]:
        return torch.autocast(self.device.type, enabled=False)

    def configure_optimizers(self) -> Any:
        # Lightning's Tuner leaves the rate that it finds in `hparams`, and nowhere else.
        self.hparams["lr"] = float(self.hparams["lr"])
        self.settings = self.settings.replace(lr=self.hparams["lr"])
        return _optimizer_and_schedule(self, self.settings, adversary=self.alignment)

    @property
    def _data(self) -> EEGDataModule | None:
        data = getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, EEGDataModule) else None

    def setup(self, stage: str) -> None:
        data = self._data
        _require_matching_data(self.settings, data)
        if data is None:
            return
        if self.example_input_array is None:
            self.example_input_array = torch.zeros(2, *data.input_shape)
        if self.trained_on not in (None, data.training_id):
            warn(
                "The module was trained on another fold or experiment than these data. If that "
                "held any of these test windows, the score is leaky. Make a module per fold."
            )

    def on_train_start(self) -> None:
        if self._lacks_its_loss:
            warn(
                "The module was trained with a loss that its checkpoint cannot hold, and goes on "
                "with cross-entropy. Pass it again: load_from_checkpoint(path, loss=…)."
            )
        if self._data:
            self.trained_on = self.trained_on or self._data.training_id

    def on_train_epoch_start(self) -> None:
        self.train_meter.reset()  # an interrupted epoch leaves its counts behind
        if self.frozen and self.settings.adapt == "none":  # `adapt` works through the statistics
            for norm in adaptation.batch_norms(self.network):
                norm.eval()
        if self.settings.seed is not None:
            torch.manual_seed(derive_seed(self.settings.seed, self.current_epoch, self.global_rank))

    def on_train_epoch_end(self) -> None:
        metrics = self.train_meter.finish()
        self.log_dict(metrics, sync_dist=True)
        # Lightning steps the scheduler after the checkpoint, so a resumed run would miss a step.
        if plateau := _plateau_schedule(self.trainer):
            plateau.step(float(metrics["train_loss"]))

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if scheduler is not _plateau_schedule(self.trainer):
            super().lr_scheduler_step(scheduler, metric)

    def on_validation_epoch_end(self) -> None:
        self.log_dict(self.val_meter.finish(), sync_dist=True)

    def on_test_epoch_end(self) -> None:
        self.log_dict(self.test_meter.finish(), sync_dist=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        arguments = checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY]
        arguments |= {"network": self.blueprint, "lr": float(arguments["lr"])}
        if isinstance(self.network, AdaptedNetwork):
            arguments |= {"network": None, "blueprint": self.blueprint}
        checkpoint |= {"trained_on": self.trained_on, "frozen": self.frozen}
        checkpoint["own_loss"] = self.criterion is not None

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.trained_on = checkpoint.get("trained_on")
        self.frozen = checkpoint.get("frozen", self.frozen)
        for name in self.frozen:
            self.network.get_parameter(name).requires_grad_(False)
        self._lacks_its_loss = checkpoint.get("own_loss", False) and self.criterion is None
        state = checkpoint["state_dict"]
        if self._lacks_its_loss:
            checkpoint["state_dict"] = {
                k: state[k] for k in state if not k.startswith("criterion.")
            }

    def to_onnx(self, file_path: Any = None, input_sample: Any = None, **options: Any) -> Any:
        """As Lightning's, but always in evaluation mode, and for any batch size by default."""
        require_extra("onnxscript", "onnxscript", "to_onnx")
        if options.get("dynamo", True) and "dynamic_axes" not in options:
            options.setdefault("dynamic_shapes", ({0: "batch"},))
        was_training = self.training
        try:
            self.eval()
            return super().to_onnx(file_path, input_sample, **options)
        finally:
            self.train(was_training)


class Meter(nn.Module):
    """Accumulates the loss and accuracies of one epoch, over all processes under DDP."""

    def __init__(self, stage: str, n_classes: int) -> None:
        super().__init__()
        self.stage = stage
        # MeanMetric ignores its weights unless it checks for NaN, which waits for the device.
        self.loss = SumMetric(nan_strategy="disable")
        self.confusion = MulticlassConfusionMatrix(n_classes, validate_args=False)

    def update(self, loss: torch.Tensor, logits: torch.Tensor, y: torch.Tensor) -> None:
        self.loss.update(loss.detach().float() * len(y))
        self.confusion.update(logits.argmax(dim=1), y)

    @torch.inference_mode(False)  # counts that validation makes anew must also serve a later fit
    def reset(self) -> None:
        self.loss.reset()
        self.confusion.reset()

    def finish(self) -> dict[str, torch.Tensor]:
        """Return the epoch's metrics under their logged names, and reset the meter."""
        loss, counts = self.loss.compute(), self.confusion.compute()
        self.reset()
        hits, totals = counts.diagonal(), counts.sum(dim=1)
        return {
            f"{self.stage}_loss": loss / totals.sum(),
            f"{self.stage}_accuracy": hits.sum() / totals.sum(),
            f"{self.stage}_balanced_accuracy": (hits / totals).nanmean(),
        }


def _optimizer_and_schedule(
    module: LightningModule, recipe: StepRecipe, adversary: torch.nn.Module | None
) -> Any:
    """Configure the optimizer and scheduler. The `adversary` of DANN learns ten times as fast."""
    trainer, apart = module.trainer, dict.fromkeys(adversary.parameters() if adversary else ())
    groups: list[dict[str, Any]] = [{"params": [w for w in module.parameters() if w not in apart]}]
    if apart:  # an adversary that lags behind the network gives it no useful gradient
        groups.append({"params": list(apart), "lr": 10 * recipe.lr})
    optimizer = _OPTIMIZERS[recipe.optimizer](
        groups,
        lr=recipe.lr,
        weight_decay=recipe.weight_decay,
        # Lightning cannot clip gradients for a fused optimizer under mixed precision.
        fused=module.device.type in ("cpu", "cuda") and not trainer.gradient_clip_val,
    )
    if recipe.schedule == "constant":
        return optimizer
    if recipe.schedule == "plateau":
        halving = lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.5, patience=3)
        schedule = {"scheduler": halving, "monitor": "train_loss"}
    elif (trainer.max_epochs or -1) > 0:
        schedule = {"scheduler": lr_scheduler.CosineAnnealingLR(optimizer, trainer.max_epochs or 0)}
    elif trainer.max_steps > 0:
        cosine = lr_scheduler.CosineAnnealingLR(optimizer, trainer.max_steps)
        schedule = {"scheduler": cosine, "interval": "step"}
    else:
        raise UserError("schedule=cosine needs an end. Give the Trainer max_epochs or max_steps.")
    return {"optimizer": optimizer, "lr_scheduler": schedule}


def _plateau_schedule(trainer: Trainer) -> lr_scheduler.ReduceLROnPlateau | None:
    """Return the ReduceLROnPlateau scheduler that monitors the training loss, if there is one."""
    for config in trainer.lr_scheduler_configs:
        schedule = config.scheduler
        if isinstance(schedule, lr_scheduler.ReduceLROnPlateau) and config.monitor == "train_loss":
            return schedule
    return None


class _RegisteredModel(Component):
    """Looks up a `model=` choice without importing `models`, which builds on this package."""

    group = "model"
    package = "eegemo.models"


def _blueprint_of(network: nn.Module) -> Blueprint | None:
    """Return the blueprint of one of `eegemo.networks`, or None for any other module."""
    name = type(network).__name__
    if isinstance(network, EncoderNetwork) and getattr(networks, name, None) is type(network):
        return {"network": name, "input_shape": network.input_shape, **network.arguments}
    return None


def _model_blueprint(keys: Mapping[str, Any], layout: Layout) -> Blueprint:
    return {"model": dict(keys), "layout": layout.to_dict()}


def _build_network(blueprint: Blueprint | None, n_classes: int, named: object) -> nn.Module:
    if blueprint is None:
        raise UserError(
            "The network is not a registered one, so its checkpoint holds only the weights. "
            "Pass it in: load_from_checkpoint(path, network=YourNetwork(…))."
        )
    if "model" in blueprint:
        keys = blueprint["model"]
        # The model's own `from_stored` is the one that makes each `_target_` inert.
        model: Any = _RegisteredModel.lookup(str(keys.get("name"))).from_stored(keys)
        return model.for_prediction(named).build(Layout.from_dict(blueprint["layout"]), n_classes)
    arguments = dict(blueprint)
    name = arguments.pop("network", None)
    if name not in networks.__all__:
        raise UserError(f"There is no network named {name!r}. Upgrade eegemo to open it.")
    return getattr(networks, name)(n_classes=n_classes, **arguments)


def _require_arguments(network: object, n_classes: object) -> None:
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
    try:
        logits = network(x)
    except RuntimeError as error:  # its type is kept, since Lightning handles some of these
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
    # The experiment's `adapt` marks the scores as transductive, and shapes the batches.
    wanted = data.experiment.adapt if data else "none"
    if settings.adapt != wanted:
        raise UserError(
            f"The module has adapt={settings.adapt}, and the data have adapt={wanted}. Give the "
            "same to EEGClassifier and to the experiment of its EEGDataModule."
        )
    if data and len(data.classes) != settings.n_classes:
        raise UserError(
            f"The module has n_classes={settings.n_classes}, and the data have "
            f"{len(data.classes)}: {', '.join(data.classes)}. Use len(data.classes)."
        )
