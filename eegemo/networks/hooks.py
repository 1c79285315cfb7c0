"""Finding a LightningModule that is used as a network, and whose hooks would never be called.

Lightning calls the hooks of the one module that a Trainer is given, which here is the
`EEGClassifier`. Of a network within it, only `forward` runs. A LightningModule is recognised by the
names of its classes, so that one from the package `pytorch_lightning` counts too.
"""

from collections.abc import Iterator

from torch import nn

from eegemo.core.errors import UserError
from eegemo.core.ownership import package_of

# A user sets this attribute to True, on a module or on one that holds it, to do without its hooks.
_OPT_OUT = "plain_network"
_LIGHTNING_PACKAGES = ("lightning", "pytorch_lightning")
# Lightning's classes of these names hold nothing but hooks.
_HOOK_CLASSES = ("ModelHooks", "DataHooks", "CheckpointHooks")
# LightningModule's own hooks, which it has among its other methods.
_MODULE_HOOKS = (
    "training_step",
    "configure_optimizers",
    "validation_step",
    "test_step",
    "predict_step",
    "backward",
    "configure_callbacks",
    "configure_gradient_clipping",
    "lr_scheduler_step",
    "optimizer_step",
    "optimizer_zero_grad",
)
_MAX_NAMED_HOOKS = 4


def refuse_unused_hooks(network: nn.Module | type) -> None:
    """Refuse a network, or its class, if it has Lightning hooks that nothing would call."""
    if message := describe_unused_hooks(network):
        raise UserError(message)


def describe_unused_hooks(network: nn.Module | type) -> str:
    """Name the first part of the network that has hooks, with the remedies. Return "" for none."""
    for cls in _classes_within(network):
        hooks = _written_hooks(cls)
        if not hooks:
            continue
        listed = ", ".join(hooks[:_MAX_NAMED_HOOKS])
        if len(hooks) > _MAX_NAMED_HOOKS:
            listed += f" and {len(hooks) - _MAX_NAMED_HOOKS} more hooks"
        return (
            f"{cls.__name__} is a LightningModule that is used as a network, so only its forward "
            f"runs, and never its {listed}. To have them run, put them in a subclass of "
            "eegemo.EEGClassifier, and name that with model.classifier._target_. To use it as a "
            f"plain network on purpose, give it the attribute {_OPT_OUT} = True."
        )
    return ""


def _classes_within(network: nn.Module | type) -> Iterator[type]:
    """Yield the class of the network and of each part, but for those that the user calls plain."""
    if getattr(network, _OPT_OUT, False) is True:
        return
    if isinstance(network, type):
        yield network
        return
    yield type(network)
    for part in network.children():
        yield from _classes_within(part)


def _written_hooks(cls: type) -> list[str]:
    """Return the hooks that a LightningModule's class overrides. Any other class has none."""
    lightning_classes = {}
    written_names: set[str] = set()
    for base in cls.__mro__:
        if package_of(base.__module__) in _LIGHTNING_PACKAGES:
            lightning_classes[base.__name__] = base
        elif "LightningModule" not in lightning_classes:  # A later base overrides nothing.
            written_names.update(vars(base))
    if "LightningModule" not in lightning_classes:
        return []

    hooks = list(_MODULE_HOOKS)
    for class_name in _HOOK_CLASSES:
        members = vars(lightning_classes.get(class_name, object))
        hooks += [name for name in members if not name.startswith("_")]
    return [name for name in hooks if name in written_names]
