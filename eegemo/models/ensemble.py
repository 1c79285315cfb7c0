"""`model=ensemble`: an average of classical models.

There is one member for each pair of a model and a feature. So with a fusion of two features, the
default of `logreg` and `svm` gives four members, and each sees only its own feature's columns.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from pydantic import PositiveInt

from eegemo.core.registry import register
from eegemo.core.settings import OneOrMore
from eegemo.core.tensorfile import Tensors, under_prefix, with_prefix
from eegemo.data.folds import TrainingSet
from eegemo.data.scaling import Features
from eegemo.features.base import Layout
from eegemo.models.base import ArrayModel, Classifier, Fitted, Validation
from eegemo.models.classical import in_rows_of
from eegemo.models.fit_context import FitContext


class _Member(NamedTuple):
    """One model of the ensemble, and the feature that it is fitted to."""

    key: str  # its name in a saved file and in `Fitted.chosen`, such as `1_de_svm`
    model: ArrayModel
    layout: Layout  # of its feature alone
    columns: slice  # where its feature lies in a window's row


@register("ensemble")
class Ensemble(ArrayModel):
    """The mean of several classical models' probabilities, with a model for each feature.

    Every feature gets an equal vote, however few values it has beside the others. Each member
    searches its default settings, on at most `max_windows` training windows.
    """

    of: OneOrMore[Literal["logreg", "svm", "knn"]] = ("logreg", "svm")
    max_windows: PositiveInt = 4000

    def fit(self, data: TrainingSet, context: FitContext) -> Fitted:
        """Fit each member to its columns of one shared sample of the training set."""
        sample = data.thinned(self.max_windows)
        x = np.asarray(sample.features)
        members = self._members(data.layout)
        fixed_settings = context.chosen or {}

        voters = []
        chosen = {}
        validations = []
        for number, member in enumerate(members):
            context.on_progress(number / len(members))
            member_data = replace(sample, features=x[:, member.columns], layout=member.layout)
            member_context = replace(context, chosen=fixed_settings.get(member.key))
            fitted = member.model.fit(member_data, member_context)
            assert fitted.classifier is not None
            voters.append((member, fitted.classifier))
            chosen[member.key] = fitted.chosen
            if fitted.validation is not None:
                validations.append(fitted.validation)

        validation = None
        if len(validations) == len(members):
            validation = in_rows_of(data, sample, _mean_validation(validations))
        return Fitted(_Average(voters), chosen, validation)

    def restore(self, layout: Layout, n_classes: int, tensors: Tensors) -> Classifier:
        """Rebuild each member's classifier from the arrays that are saved under its key."""
        voters = []
        for member in self._members(layout):
            member_tensors = under_prefix(member.key, tensors)
            classifier = member.model.restore(member.layout, n_classes, member_tensors)
            voters.append((member, classifier))
        return _Average(voters)

    def _members(self, layout: Layout) -> list[_Member]:
        """Return a member for each pair of a feature and a model."""
        model_names = dict.fromkeys(self.of)  # A model that is listed twice still votes once.
        members = []
        for number, (block, columns) in enumerate(layout.spans(), 1):
            block_layout = replace(layout, blocks=(block,))
            for name in model_names:
                model = ArrayModel.lookup(name)(class_weight=self.class_weight)
                key = f"{number}_{block.name}_{name}"
                members.append(_Member(key, model, block_layout, columns))
        return members


def _mean_validation(validations: list[Validation]) -> Validation:
    """Average the members' held-out probabilities.

    The members share a seed and a table of windows, and so validate on the same rows.
    """
    probabilities = [validation.probabilities for validation in validations]
    return Validation(validations[0].rows, np.mean(probabilities, axis=0))


@dataclass(frozen=True)
class _Average:
    """The ensemble's `Classifier`: the mean of the probabilities of its members' classifiers."""

    voters: list[tuple[_Member, Classifier]]

    def probabilities(self, x: Features) -> np.ndarray:
        """Give each member its feature's columns, and average their (windows, classes)."""
        x = np.asarray(x)
        votes = []
        for member, classifier in self.voters:
            votes.append(classifier.probabilities(x[:, member.columns]))
        return np.mean(votes, axis=0)

    def embed(self, x: np.ndarray) -> None:
        """Return None, since classical models learn no representation."""
        return None

    def tensors(self) -> Tensors:
        """Return all members' arrays, each under the prefix of its member's key."""
        tensors: Tensors = {}
        for member, classifier in self.voters:
            tensors |= with_prefix(member.key, classifier.tensors())
        return tensors
