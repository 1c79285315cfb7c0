"""What a run adds when it trains the user's `model.classifier`.

The user owns the training step, and the run owns the split and the answers. So the test set is
withheld during the fit, and the answers are those of `forward`, which is given no label. A saved
model and a live stream answer by `forward` too.
"""

import difflib
import inspect
import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from eegemo.core.errors import UserError, collect_warnings, warn
from eegemo.core.seeds import derive_seed
from eegemo.core.targets import Target
from eegemo.core.tensorfile import Tensors
from eegemo.core.tracebacks import user_lines
from eegemo.models.network import NetworkClassifier, TrainedNetwork, abridge
from eegemo.models.own_classifier import FACTS, KEY, WholeClassifier, bind_classifier
from eegemo.networks.adapter import are_probabilities
from eegemo.networks.float32 import full_precision
from eegemo.training.callbacks import BestEpoch
from eegemo.training.classifier import EEGClassifier, overrides
from eegemo.training.datamodule import EEGDataModule

# Lightning takes its batches from the DataModule, and would pass over these methods in silence.
_LOADER_HOOKS = ("train_dataloader", "val_dataloader", "test_dataloader", "predict_dataloader")
_TRANSFER_HOOKS = (
    "on_before_batch_transfer",
    "transfer_batch_to_device",
    "on_after_batch_transfer",
)
# These come between a test window and Lightning's answer, but not between it and a saved model's.
_TEST_LOOP_HOOKS = (
    "test_step",
    "on_test_start",
    "on_test_epoch_start",
    "on_test_batch_start",
    "on_test_model_eval",
    *_TRANSFER_HOOKS,
)
# Only `Trainer.predict` calls these.
_PREDICT_LOOP_HOOKS = (
    "predict_step",
    "on_predict_start",
    "on_predict_model_eval",
    "on_predict_epoch_start",
    "on_predict_batch_start",
    "on_predict_batch_end",
    "on_predict_epoch_end",
    "on_predict_end",
)
_ANSWER_ADVICE = "The run, its saved model and `live` all answer by forward(x), so put it there."
# Two ways to an answer are compared on this many training windows.
_COMPARED_WINDOWS = 64
# Probabilities that differ by less than this differ only by rounding, even on a GPU.
_TOLERANCE = 2e-3
# On difflib's scale, `train_step` is 0.87 like `training_step`.
_MIN_HOOK_LIKENESS = 0.85


def require_runnable(target: Target) -> None:
    """Refuse a classifier whose arguments are wrong, or whose hooks a run would never call."""
    definition = bind_classifier(target, dict.fromkeys(FACTS)).func
    for hook in _LOADER_HOOKS:
        if overrides(definition, hook):
            raise UserError(
                f"{target.path} has a {hook}, but a run serves its own folds. Remove it. To choose "
                "which training windows share a batch, write draw_batches."
            )
    if overrides(definition, "evaluation_logits"):
        raise UserError(
            f"{target.path} has an evaluation_logits, which its saved model would not call. "
            f"{_ANSWER_ADVICE}"
        )
    _warn_of_misspelt_hooks(definition)


def _warn_of_misspelt_hooks(definition: Any) -> None:
    """Warn of a method that is named almost like a hook, and that the class never calls itself."""
    hooks = [name for name in dir(EEGClassifier) if not name.startswith("_")]
    methods: dict[str, Any] = {}
    for cls in definition.__mro__[: definition.__mro__.index(EEGClassifier)]:
        methods |= {name: value for name, value in vars(cls).items() if inspect.isfunction(value)}
    called = {name for method in methods.values() for name in method.__code__.co_names}
    for name in sorted(methods.keys() - called - set(hooks)):
        for hook in difflib.get_close_matches(name, hooks, n=1, cutoff=_MIN_HOOK_LIKENESS):
            warn(f"Nothing calls {definition.__name__}.{name}. Did you mean {hook}?")


class LearningCheck(Callback):
    """Explains a user's step from which nothing can be learnt. Lightning would not name it."""

    def __init__(self) -> None:
        self._initial_weights: list[torch.Tensor] = []

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._initial_weights = _weights_on_cpu(module)

    def on_before_backward(self, trainer: Trainer, module: Any, loss: torch.Tensor) -> None:
        """Refuse a loss that is not one number with a gradient."""
        if not module.automatic_optimization:  # The error then comes from the user's own line.
            return
        step = f"The training_step of {type(module).__name__}"
        if loss.numel() != 1:
            raise UserError(f"{step} returns a loss shaped {tuple(loss.shape)}. Return its mean.")
        if not loss.requires_grad:
            raise UserError(f"{step} returns a loss with no gradient. It is detached or frozen.")

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        """Warn if every weight is as it was."""
        weights = _weights_on_cpu(module)
        if len(weights) != len(self._initial_weights):
            return
        if all(map(torch.equal, weights, self._initial_weights)):
            warn(
                f"Training changed no weight of {type(module).__name__}. Its training_step must "
                "return the loss, or under manual optimization call self.manual_backward(loss) "
                "and step an optimizer."
            )


def _weights_on_cpu(module: LightningModule) -> list[torch.Tensor]:
    """Copy a module's parameters. Lightning moves it from its device before a fit ends."""
    return [weight.detach().to("cpu", copy=True) for weight in module.parameters()]


class BaseDuties(Callback):
    """Does the work of `EEGClassifier`'s hooks, where a subclass has its own.

    Lightning's hooks are usually written without a call of `super()`. The base class's seed the
    epoch and log its metrics, and each of them may safely be called twice.
    """

    def __init__(self, best_epoch: BestEpoch) -> None:
        self.best_epoch = best_epoch
        self._n_validated = 0

    def _call_base(self, module: Any, hook: str, *arguments: Any) -> None:
        if overrides(type(module), hook):
            getattr(EEGClassifier, hook)(module, *arguments)

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        """Seed whatever parts the module makes in its own `setup`."""
        self._call_base(module, "setup", stage)
        if stage == "fit":
            torch.manual_seed(_seed_other_generators(module, "setup"))

    def on_train_start(self, trainer: Any, module: Any) -> None:
        """Also warn if training ends before the module's last phase."""
        self._call_base(module, "on_train_start")
        if module.unranked_epochs >= (trainer.max_epochs or 0) and not trainer.fast_dev_run:
            warn(
                f"The first {module.unranked_epochs} epochs of {type(module).__name__} only "
                f"prepare for the rest, and it trains for {trainer.max_epochs}. Raise model.epochs."
            )

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        """Also seed Python's and NumPy's generators, which a user's step may draw from."""
        self._call_base(module, "on_train_epoch_start")
        _seed_other_generators(module, trainer.current_epoch)

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *step: Any) -> None:
        self._call_base(module, "on_train_batch_end", *step)

    def on_validation_batch_start(self, trainer: Trainer, module: Any, *_: Any) -> None:
        self._n_validated = module.val_meter.n_batches

    def on_validation_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int, *_: Any
    ) -> None:
        """Count the batch in the `val_` metrics, unless the module's step has done so."""
        if module.val_meter.n_batches == self._n_validated:
            self._call_base(module, "validation_step", batch, batch_idx)

    def on_validation_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._call_base(module, "on_validation_epoch_end")

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._call_base(module, "on_train_epoch_end")

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        """Go back to the best epoch now, or that would undo the module's own `on_train_end`."""
        self.best_epoch.restore(module)

    def teardown(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        self._call_base(module, "teardown", stage)

    def on_test_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._call_base(module, "on_test_epoch_end")

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        """Also leave out arguments that are objects, which would keep the run from resuming."""
        arguments = checkpoint[module.CHECKPOINT_HYPER_PARAMS_KEY]
        for name in [name for name, value in arguments.items() if not _is_plain(value)]:
            del arguments[name]
        self._call_base(module, "on_save_checkpoint", checkpoint)

    def on_load_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        self._call_base(module, "on_load_checkpoint", checkpoint)


def _seed_other_generators(module: Any, occasion: object) -> int:
    """Seed Python's and NumPy's global generators from the fold's seed, and return the new seed."""
    seed = derive_seed(module.settings.seed, "own classifier", occasion)
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    return seed


def _is_plain(value: object) -> bool:
    """Whether `torch.load` takes the value with `weights_only=True`."""
    if type(value) in (list, tuple):
        return all(_is_plain(item) for item in value)  # type: ignore[attr-defined]
    if type(value) is dict:
        return _is_plain(list(value.items()))
    return value is None or type(value) in (bool, int, float, str)


@torch.no_grad()
def warn_of_other_answers(
    module: EEGClassifier,
    data: EEGDataModule,
    tested: Sequence[torch.Tensor],
    answered: Sequence[torch.Tensor],
) -> None:
    """Warn if the module has a way to answer that the run does not take, or that leaks.

    Args:
        tested: What its `test_step` returned for each batch.
        answered: The probabilities of its `forward` for those batches.
    """
    name = type(module).__name__
    hooks = [hook for hook in _TEST_LOOP_HOOKS if overrides(type(module), hook)]
    differs = any(_is_other_answer(*pair) for pair in zip(tested, answered, strict=False))
    if hooks and (differs or _transfer_changes_windows(module, data)):
        warn(f"What {name} does in {' or '.join(hooks)} changes its answers. {_ANSWER_ADVICE}")

    uncalled = [hook for hook in _PREDICT_LOOP_HOOKS if overrides(type(module), hook)]
    if uncalled:
        warn(f"A run does not call the {' or '.join(uncalled)} of {name}. {_ANSWER_ADVICE}")

    batch = data.batches.training_sample(_COMPARED_WINDOWS, _COMPARED_WINDOWS)[0].to(module.device)
    half = max(len(batch.x) // 2, 1)
    with full_precision(module.device):
        logits = module(batch.x)
        in_half_batch = module(batch.x[:half]).softmax(dim=1)
    if are_probabilities(logits):
        warn(
            f"The forward of {name} gives probabilities, and must give logits: the loss and the "
            "run apply a softmax themselves. Remove yours, or return its logarithm."
        )
    is_batch_free = _agree(logits.softmax(dim=1)[:half], in_half_batch)
    if data.experiment.adapt == "none" and not is_batch_free:
        warn(
            f"In evaluation mode, {name} answers a window differently in another batch. If it is "
            "not random, test windows help each other, and the score is transductive: set "
            "adapt=own to mark it so."
        )


def _transfer_changes_windows(module: EEGClassifier, data: EEGDataModule) -> bool:
    """Whether the module's hooks alter a batch's `x` outside training, as by scaling it."""
    if not any(overrides(type(module), hook) for hook in _TRANSFER_HOOKS):
        return False
    batch = data.batches.training_sample(_COMPARED_WINDOWS, _COMPARED_WINDOWS)[0]
    x = batch.x.clone()  # A hook may work in place.
    batch = module._on_before_batch_transfer(batch)
    batch = module._apply_batch_transfer_handler(batch)
    return not isinstance(batch, tuple | list) or not torch.equal(batch[0].cpu().to(x.dtype), x)


def _is_other_answer(returned: torch.Tensor, probabilities: torch.Tensor) -> bool:
    """Whether a `test_step` has returned probabilities or logits that are not these."""
    if returned.shape != probabilities.shape:  # It is no answer, but the loss or the like.
        return False
    as_probabilities = returned.float().softmax(dim=1)
    return not _agree(returned, probabilities) and not _agree(as_probabilities, probabilities)


def _agree(first: torch.Tensor, second: torch.Tensor) -> bool:
    """Whether two sets of probabilities are the same but for rounding."""
    return torch.allclose(first.float().cpu(), second.float().cpu(), rtol=0, atol=_TOLERANCE)


@dataclass(frozen=True)
class OwnAnswers(NetworkClassifier):
    """The `Classifier` of a user's trained classifier, whose `network` is a `WholeClassifier`."""

    data: EEGDataModule

    @classmethod
    def of(cls, module: EEGClassifier, data: EEGDataModule) -> "OwnAnswers":
        """Wrap a module that is in evaluation mode."""
        settings = module.settings
        arguments = {
            "n_subjects": len(data.subjects),
            "input_shape": data.input_shape,
            "n_classes": settings.n_classes,
            "class_weights": settings.class_weights,
            "adapt": settings.adapt,
            "seed": settings.seed,
        }
        return cls(WholeClassifier(module, arguments).eval(), data)

    def tensors(self) -> Tensors:
        """Return the network's weights if they give the answers, or else the whole classifier's."""
        module = self.network.classifier
        if not overrides(type(module), "forward"):
            network_alone = NetworkClassifier(module.network).tensors()
            if self._fault_of(network_alone) is None:
                return network_alone
        whole = super().tensors()
        if fault := self._fault_of(whole):
            raise UserError(
                f"{type(module).__name__} cannot be saved. Make the parts that forward uses in "
                "__init__, and keep what it learns in parameters or buffers, or set save=none. "
                f"Made again from its {KEY} keys and its state_dict, {fault}"
            )
        return whole

    def _fault_of(self, tensors: Tensors) -> str | None:
        """Rebuild a classifier as `load_model` will, and say what is wrong with it, if anything."""
        data = self.data
        model = data.experiment.model
        assert isinstance(model, TrainedNetwork)
        x = data.batches.training_sample(_COMPARED_WINDOWS, _COMPARED_WINDOWS)[0].x
        # A saved model gets each window as a flat row, and a sequence keeps its axis.
        rows = x.flatten(2 if data.windows.layout.sequence > 1 else 1).numpy()
        try:
            with collect_warnings(), torch.random.fork_rng(devices=[]):
                rebuilt = model.restore(data.windows.layout, len(data.classes), tensors)
                answers = rebuilt.probabilities(rows)
        except Exception as error:  # A user's code may raise anything.
            fault = f"it fails with {type(error).__name__}: {abridge(error)}"
            return f"{fault}\n{user_lines(error)}".rstrip()
        if not np.allclose(answers, self.probabilities(rows), rtol=0, atol=_TOLERANCE):
            return "it gives other answers."
        return None
