"""The stages of an explanation in their order, from a planned run to its `Facts`."""

from dataclasses import replace

from eegemo.analysis.explain.cuts import CutResults, answer_cuts
from eegemo.analysis.explain.differences import level_differences, link_differences
from eegemo.analysis.explain.electrode_curve import electrode_curve
from eegemo.analysis.explain.facts import EXPLANATION_FORMAT, Facts, Method
from eegemo.analysis.explain.learning_curve import learning_curve
from eegemo.analysis.explain.ranking import band_candidates, electrode_candidates, rank
from eegemo.analysis.explain.scoring import Scoring
from eegemo.analysis.explain.suspects import suspect_peaks
from eegemo.analysis.explain.variants import Variants
from eegemo.core.errors import collect_warnings
from eegemo.evaluation.fold_store import FoldStore
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.results import gather_results, prediction_table
from eegemo.evaluation.steps import Steps
from eegemo.experiment.planning import PlannedRun
from eegemo.experiment.settings import Experiment
from eegemo.models.base import ArrayModel


def find_facts(planned: PlannedRun, steps: Steps, store: FoldStore, listener: Listener) -> Facts:
    """Score a run, and then again with less of its bands, electrodes and subjects.

    Args:
        steps: Runs the stages' steps on the workers, and keeps them for resuming.
        store: Keeps the folds of the whole feature.
    """
    experiment = planned.experiment
    variants = Variants(experiment, planned.windows)
    bands = band_candidates(variants)
    electrodes = electrode_candidates(variants)
    cuts = []
    for candidate in [*bands, *electrodes]:
        cuts += [candidate.without, candidate.alone]

    listener.on_stage("Without each band and electrode, and with each alone")
    tested = answer_cuts(planned, variants, cuts, _retrains(experiment), steps, store, listener)
    whole = [fitted.probabilities for fitted in tested.fitted_folds]
    predictions = prediction_table(planned.windows, planned.folds, whole, experiment)
    command = experiment.command("explain")
    run = gather_results(planned, tested.fitted_folds, predictions, command, store.data_digest)

    with collect_warnings():  # the whole feature has given the warnings that concern the user
        listener.on_stage("Fewer electrodes")
        fewer_electrodes = electrode_curve(planned, variants, whole, steps, listener)
        listener.on_stage("Fewer subjects")
        # Its folds may have the same names as the run's, so they are stored apart.
        subjects_store = replace(store, path=store.path / "subjects")
        fewer_subjects = learning_curve(planned, whole, steps, subjects_store, listener)
        differences = level_differences(planned, variants)
        links = link_differences(planned, variants)

    scoring = Scoring(planned)
    score = scoring.accuracy(scoring.measure(whole).hits)
    n_comparisons = len(bands) + len(electrodes)
    facts = Facts(
        format=EXPLANATION_FORMAT,
        at_chance=score.ci95 is None or score.ci95[0] <= run.chance,
        looks_like=[],  # it follows from the other facts, below
        balanced_accuracy=score.balanced_accuracy,
        ci95=score.ci95,
        chance=run.chance,
        bands=rank(bands, tested.by_cut, whole, scoring, n_comparisons),
        electrodes=rank(electrodes, tested.by_cut, whole, scoring, n_comparisons),
        method=_method(variants, tested, scoring),
        electrode_curve=fewer_electrodes.points,
        channel_sets=fewer_electrodes.channel_sets,
        channels=fewer_electrodes.channels,
        selection=fewer_electrodes.selection,
        learning_curve=fewer_subjects.points,
        learning_protocol=fewer_subjects.protocol,
        differences=differences,
        links=links,
        run=run,
        config=experiment.to_dict(),
        digest=store.data_digest + store.code_digest,
    )
    return facts.replace(looks_like=list(suspect_peaks(facts)))


def _retrains(experiment: Experiment) -> bool:
    """Whether a model is trained anew for each cut. By default only a classical one is."""
    if experiment.explain.retrain == "auto":
        return isinstance(experiment.model, ArrayModel)
    return experiment.explain.retrain


def _method(variants: Variants, tested: CutResults, scoring: Scoring) -> Method:
    """Record how the bands and electrodes were left out."""
    bands = None
    if variants.bands:
        bands = "planes" if variants.bands_are_planes else "filtered"
    electrodes = None
    if variants.has_electrodes:
        electrodes = "silenced" if variants.recomputes_electrodes else "cut"
    return Method.from_dict(
        {
            "retrained": _retrains(variants.experiment),
            "bands": bands,
            "electrodes": electrodes,
            "alone_has_links": any(answers.has_partners for answers in tested.by_cut.values()),
            "has_signal": variants.has_signal,
            "intervals_over": "trials" if scoring.over_trials else "subjects",
        }
    )
