"""Turning an object that a user hands over in Python into a `Model`.

A scikit-learn classifier becomes `model=sklearn`. A function or class that builds an `nn.Module`
becomes `model=module`. Either then runs as if its `_target_` had been typed.
"""

from collections.abc import Mapping
from typing import Any

from eegemo.core.errors import UserError
from eegemo.core.ownership import note_named_module
from eegemo.core.targets import Target, describe
from eegemo.models.base import Model

# For each of the two models, the key that holds the user's object.
_TARGET_KEYS = {"sklearn": "estimator", "module": "network"}


def own_model_name(user_object: object) -> str:
    """Return the `model=` choice that takes this object: `sklearn` or `module`.

    The object is judged by its methods, so that neither library needs to be imported.
    """
    is_network = hasattr(user_object, "forward")
    # A network may have a `fit` too. It is an estimator only if it also has `get_params`.
    if hasattr(user_object, "fit") and (hasattr(user_object, "get_params") or not is_network):
        return "sklearn"

    is_built_network = is_network and not isinstance(user_object, type)
    if callable(user_object) and not is_built_network:
        return "module"

    message = (
        "model= takes a scikit-learn classifier, or a function (input_shape, n_classes) that "
        f"returns an nn.Module, and not a {type(user_object).__name__}."
    )
    if is_network:
        message += " A network that is already built would carry one fold's training into the next."
    message += ' A built-in model is chosen by a word, as in configure("model=svm").'
    raise UserError(message)


def own_model(user_object: Any, keys: Mapping[str, Any] | None = None) -> Model:
    """Make a model of a scikit-learn classifier, or of a function that builds an `nn.Module`.

    Args:
        user_object: The classifier or the function.
        keys: The other `model.*` keys, such as `epochs`.
    """
    name = own_model_name(user_object)
    target_key = _TARGET_KEYS[name]
    values = dict(keys or {})

    arguments = dict(values.get(target_key) or {})
    typed_target = arguments.pop("_target_", None)
    if typed_target:
        raise UserError(f"Give either model= or model.{target_key}._target_, and not both.")

    is_class = isinstance(user_object, type)
    if name == "sklearn" and hasattr(user_object, "get_params") and not is_class:
        from sklearn.base import clone

        # A later change to the user's object must not reach the experiment.
        user_object = clone(user_object)

    path = describe(user_object)["_target_"]
    note_named_module(path)
    values["name"] = name
    values[target_key] = Target(path, arguments, user_object)
    return Model.from_dict(values)
