"""An average of classical models, each fitted to each feature of a fusion on its own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import PositiveInt

from eegemo.core.registry import register
from eegemo.core.settings import OneOrMore
from eegemo.core.tensorfile import Tensors, under_prefix, with_prefix
from eegemo.data.folds import TrainingSet
from eegemo.data.scaling import Features
from eegemo.features.base import Layout
from eegemo.models.base import ArrayModel, Classifier, FitContext, Fitted, Validation
from eegemo.models.classical import in_rows_of


@register("ensemble")
class Ensemble(ArrayModel):
    """Every feature gets an equal vote, however few values it has beside the others.

    Each member searches its own default settings, on at most `max_windows` training windows.
    """

    of: OneOrMore[Literal["logreg", "svm", "knn"]] = ("logreg", "svm")
    max_windows: PositiveInt = 4000

    def fit(self, data: TrainingSet, context: FitContext) -> Fitted:
        sample = data.thinned(self.max_windows)
        x, members = np.asarray(sample.features), list(self._members(data.layout))
        fits: dict[str, Fitted] = {}
        voters: dict[str, tuple[slice, Classifier]] = {}
        for key, model, layout, columns in members:
            context.on_progress(len(fits) / len(members))
            own = replace(context, chosen=(context.chosen or {}).get(key))
            fit = model.fit(replace(sample, features=x[:, columns], layout=layout), own)
            assert fit.classifier is not None
            fits[key], voters[key] = fit, (columns, fit.classifier)
        # The members share a seed and a table, and so validate on the same rows.
        held = [fit.validation for fit in fits.values() if fit.validation]
        validation = None
        if len(held) == len(members):
            mean = np.mean([each.probabilities for each in held], axis=0)
            validation = in_rows_of(data, sample, Validation(held[0].rows, mean))
        return Fitted(_Average(voters), {key: fit.chosen for key, fit in fits.items()}, validation)

    def restore(self, layout: Layout, n_classes: int, tensors: Tensors) -> Classifier:
        return _Average(
            {
                key: (columns, model.restore(part, n_classes, under_prefix(key, tensors)))
                for key, model, part, columns in self._members(layout)
            }
        )

    def _members(self, layout: Layout) -> Iterator[tuple[str, ArrayModel, Layout, slice]]:
        for number, (block, columns) in enumerate(layout.spans(), 1):
            for name in dict.fromkeys(self.of):
                model = ArrayModel.lookup(name)(class_weight=self.class_weight)
                yield (
                    f"{number}_{block.name}_{name}",
                    model,
                    replace(layout, blocks=(block,)),
                    columns,
                )


@dataclass(frozen=True)
class _Average:
    members: dict[str, tuple[slice, Classifier]]

    def probabilities(self, x: Features) -> np.ndarray:
        x = np.asarray(x)
        votes = [member.probabilities(x[:, columns]) for columns, member in self.members.values()]
        return np.mean(votes, axis=0)

    def embed(self, x: np.ndarray) -> None:
        return None

    def tensors(self) -> Tensors:
        tensors: Tensors = {}
        for key, (_, member) in self.members.items():
            tensors |= with_prefix(key, member.tensors())
        return tensors
