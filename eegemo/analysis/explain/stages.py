"""The stages of an explanation in their order, from a planned run to its `Facts`."""

from dataclasses import replace

import pandas as pd

from eegemo.analysis.chance import ALPHA
from eegemo.analysis.explain.cuts import CutResults, answer_cuts
from eegemo.analysis.explain.differences import level_differences, link_differences
from eegemo.analysis.explain.electrode_curve import electrode_curve, electrodes_to_use
from eegemo.analysis.explain.facts import EXPLANATION_FORMAT, Facts, Method
from eegemo.analysis.explain.faulty import faulty_electrodes
from eegemo.analysis.explain.learning_curve import learning_curve
from eegemo.analysis.explain.next_steps import next_steps
from eegemo.analysis.explain.ranking import band_candidates, electrode_candidates, rank
from eegemo.analysis.explain.scoring import Scoring
from eegemo.analysis.explain.suspects import suspect_peaks
from eegemo.analysis.explain.variants import Variants
from eegemo.analysis.shared_test import shared_permutation_test
from eegemo.core.errors import collect_warnings
from eegemo.core.ownership import is_plugin
from eegemo.evaluation.fold_store import FoldStore
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.results import gather_results, prediction_table
from eegemo.evaluation.source_run import SourceRun
from eegemo.evaluation.steps import Steps
from eegemo.experiment.planning import PlannedRun
from eegemo.experiment.settings import Experiment
from eegemo.models.base import ArrayModel

# With fewer bytes of features, a step is mostly Python's own work, which threads cannot share.
_MIN_BYTES_FOR_THREADS = 10e6
# A step holds about three times the features. So further threads may add about 1.5 GB in all.
_MAX_BYTES_OF_FURTHER_THREADS = 500e6
_MAX_THREADS = 4


def find_facts(
    planned: PlannedRun,
    steps: Steps,
    store: FoldStore,
    listener: Listener,
    source: SourceRun | None = None,
) -> Facts:
    """Score a run, and then again with less of its bands, electrodes and subjects.

    Args:
        steps: Runs the stages' steps on the workers, and keeps them for resuming.
        store: Keeps the folds of the whole feature.
        source: The finished run, whose answers give the score. Its models are used if it has any.
    """
    experiment = planned.experiment
    variants = Variants(experiment, planned.windows)
    threaded_steps = steps.in_threads(_max_threads(planned, variants))
    bands = band_candidates(variants)
    electrodes = electrode_candidates(variants)
    cuts = []
    for candidate in [*bands, *electrodes]:
        cuts += [candidate.without, candidate.alone]

    listener.on_stage("Without each band and electrode, and with each alone")
    if source:
        source.lend_models(planned, store)
    retrain = _retrains(experiment)
    tested = answer_cuts(planned, variants, cuts, retrain, threaded_steps, store, listener)
    whole = [fitted.probabilities for fitted in tested.fitted_folds]
    # A network that is trained again may answer a little otherwise, as on a GPU. The cuts are
    # compared with the models that they were tested on, and the score stays the run's.
    of_run = source.finished_folds(planned) if source else {}
    scored_folds = [
        of_run.get(fold.name, fitted)
        for fold, fitted in zip(planned.folds, tested.fitted_folds, strict=True)
    ]
    answers = [fitted.probabilities for fitted in scored_folds]
    predictions = prediction_table(planned.windows, planned.folds, answers, experiment)
    command = experiment.command("explain")
    run = gather_results(planned, scored_folds, predictions, command, store.data_digest)

    with collect_warnings():  # the whole feature has given the warnings that concern the user
        listener.on_stage("Permutation test")
        predicted = pd.Index(planned.windows.classes).get_indexer(predictions["predicted"])
        seconds = run.timings.training_seconds
        test = shared_permutation_test(planned, predicted, seconds, steps, listener, source)
        listener.on_stage("Fewer electrodes")
        fewer_electrodes = electrode_curve(planned, variants, whole, threaded_steps, listener)
        listener.on_stage("Fewer subjects")
        # Its folds may have the same names as the run's, so they are stored apart.
        subjects_store = replace(store, path=store.path / "subjects")
        fewer_subjects = learning_curve(planned, whole, threaded_steps, subjects_store, listener)
        differences = level_differences(planned, variants)
        links = link_differences(planned, variants)

    scoring = Scoring(planned)
    score = scoring.accuracy(scoring.measure(answers).hits)
    if score.ci95 and not scoring.over_trials:  # the same score gets the same interval as in a run
        score = score.replace(ci95=run.metrics.balanced_accuracy.ci95)
    points = [
        point if point.lost else point.replace(ci95=score.ci95) for point in fewer_electrodes.points
    ]
    n_comparisons = len(bands) + len(electrodes)
    faulty = faulty_electrodes(planned.windows)
    faulty_names = [electrode.name for electrode in faulty]
    facts = Facts(
        format=EXPLANATION_FORMAT,
        at_chance=test.p_value > ALPHA,
        looks_like=[],  # like `channels`, it follows from the other facts, below
        balanced_accuracy=score.balanced_accuracy,
        ci95=score.ci95,
        chance=run.chance,
        bands=rank(bands, tested.by_cut, whole, scoring, n_comparisons),
        electrodes=rank(electrodes, tested.by_cut, whole, scoring, n_comparisons, faulty_names),
        method=_method(variants, tested, scoring),
        electrode_curve=points,
        channel_sets=fewer_electrodes.channel_sets,
        channels=None,
        selection=fewer_electrodes.selection,
        learning_curve=fewer_subjects.points,
        learning_protocol=fewer_subjects.protocol,
        differences=differences,
        links=links,
        run=run,
        config=experiment.to_dict(),
        digest=store.data_digest + store.code_digest,
        p_value=test.p_value,
        permutation=test.details,
        faulty_electrodes=faulty,
    )

    supported_names = [row.name for row in facts.supported("electrodes")]
    with collect_warnings():  # a feature that refuses these electrodes is no fault of the user's
        channels = electrodes_to_use(fewer_electrodes, supported_names, planned, variants, steps)
    facts = facts.replace(looks_like=list(suspect_peaks(facts)), channels=channels)
    return facts.replace(advice=next_steps(planned, facts, source))


def _max_threads(planned: PlannedRun, variants: Variants) -> int:
    """Return on how many threads the steps that retrain may run, where there are no workers."""
    if not planned.experiment.model.fits_in_threads or planned.scaler.scaler.maps_covariances:
        return 1
    # A plugin may not be safe in threads, and a pass over the recordings has threads of its own.
    filters_bands = bool(variants.bands) and not variants.bands_are_planes
    if any(map(is_plugin, variants.parts)) or filters_bands or variants.recomputes_electrodes:
        return 1
    n_bytes = planned.windows.x.nbytes
    if n_bytes < _MIN_BYTES_FOR_THREADS:
        return 1
    return min(_MAX_THREADS, 1 + int(_MAX_BYTES_OF_FURTHER_THREADS // n_bytes))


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
