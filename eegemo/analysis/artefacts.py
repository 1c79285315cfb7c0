"""Whether a score comes from the brain: what the eyes, the muscles and the inner electrodes score.

The eye and muscle measures are taken from the recordings as they were read, before any cleaning.
"""

import math
import shutil
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegemo.analysis.confounds import MARGIN
from eegemo.core.errors import UserError, collect_warnings
from eegemo.core.ownership import is_plugin
from eegemo.core.seeds import derive_seed
from eegemo.core.threads import one_blas_thread
from eegemo.data.pipeline import CHUNK_SECONDS, unbroken_spans
from eegemo.data.scaling import chunks
from eegemo.data.windows import Windows
from eegemo.datasets.base import Dataset
from eegemo.datasets.memory import FeatureRows
from eegemo.electrodes.caps import Direction, directions_of
from eegemo.evaluation.interim import run_experiment
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.scores import balanced_accuracy_of
from eegemo.experiment.fold_scaler import FoldScaler
from eegemo.experiment.settings import Experiment
from eegemo.features.base import NAMED_BANDS, Block, Edges, Feature, Layout
from eegemo.features.fusion import Fusion
from eegemo.io.recording import Recording, Signal
from eegemo.preprocessing.butterworth import band_pass
from eegemo.preprocessing.dropouts import repair
from eegemo.preprocessing.publisher import holds_above, holds_below
from eegemo.preprocessing.settings import Preprocessing
from eegemo.splits.design import Design
from eegemo.splits.folds import Fold
from eegemo.splits.grouping import TRIAL_KEY

ARTEFACT_SCORES = {
    "eyes_only": "Eyes only",
    "muscle_only": "Muscle only",
    "central_only": "Inner electrodes, 8–20 Hz",
}
# Both bands keep clear of theta, beta and the mains, which would leak through a filter's skirts.
EYE_BAND = (1.0, 3.0)
MUSCLE_BAND = (32.0, 45.0)
CENTRAL_BAND = (8.0, 20.0)
NO_SIGNAL = "the data hold ready-made features, and no signal"

_LOWEST_MUSCLE_RATE = 100  # Hz
_SETTLING_SECONDS = 3
_INNER_HEIGHT = 0.3  # the sine of the elevation: FC5 and POz are inner, AF3 and F5 are not
# The outer ring of the 10-20 system, in degrees clockwise from the nose.
_RING = {"Fp1": -18, "F7": -54, "T7": -90, "P7": -126, "O1": -162}
_RING |= {"Fp2": 18, "F8": 54, "T8": 90, "P8": 126, "O2": 162}
_SCALP_MEASURES = ("vertical", "horizontal", "ring", *_RING)
_ALPHA, _STRICT_ALPHA = 0.05, 0.01
_LEAST_SHARE = 0.25
_PERMUTATIONS = 499
_SHRINKAGE = 0.2  # light, since the correlations of a few measures cancel a subject's own level
_FLOOR = 0.05  # of a channel's SD: white noise that lies 33 dB below its density at 8–20 Hz

Traces = dict[str, np.ndarray]  # values over time, by name


@dataclass(frozen=True)
class Sites:
    """The electrodes of a montage that serve each measure.

    Attributes:
        forehead: Those nearest the eyes, if any is near.
        behind: Those from the central row backwards, which blinks hardly reach.
        temples: The left and the right one nearest F7 and F8, or none.
        ring: The outer electrodes, grouped by the nearest site of the 10-20 system's ring.
        inner: All others whose position is known.
    """

    forehead: list[str]
    behind: list[str]
    temples: list[str]
    ring: dict[str, list[str]]
    inner: list[str]

    @classmethod
    def of(cls, places: Mapping[str, Direction]) -> "Sites":
        def nearest(azimuth: float, farthest: float) -> list[str]:
            target = math.sin(math.radians(azimuth)), math.cos(math.radians(azimuth)), 0
            angles = {
                name: math.degrees(math.acos(np.clip(np.dot(place, target), -1, 1)))
                for name, place in places.items()
            }
            least = min(angles.values(), default=math.inf)
            near = [name for name, angle in angles.items() if angle <= max(20, least + 1)]
            return sorted(near, key=angles.__getitem__) if least <= farthest else []

        ring = defaultdict(list)
        for name, (right, forward, up) in places.items():
            if up < _INNER_HEIGHT:
                azimuth = round(math.degrees(math.atan2(right, forward)))
                ring[min(_RING, key=lambda site: abs(_RING[site] - azimuth))].append(name)
        temples = nearest(_RING["F7"], 25)[:1] + nearest(_RING["F8"], 25)[:1]
        return cls(
            forehead=nearest(0, 40),
            behind=[name for name, place in places.items() if place[1] < 0.2],
            temples=temples if len(temples) == 2 else [],
            ring=dict(ring),
            inner=[name for name, place in places.items() if place[2] >= _INNER_HEIGHT],
        )


def eye_traces(recording: Recording, sites: Sites) -> Traces:
    """Return the vertical and horizontal EOG as the scalp shows them, by name.

    `recording` has no offsets, so a flat electrode is zero. Such electrodes are passed over.
    """

    def mean(names: Sequence[str]) -> np.ndarray | None:
        rows = recording.data[[recording.channels.index(name) for name in names]]
        return rows[rows.any(axis=1)].mean(axis=0) if rows.any() else None

    traces = {}
    if (forehead := mean(sites.forehead)) is not None:
        behind = mean(sites.behind)
        traces["vertical"] = forehead if behind is None else forehead - behind
    left, right = mean(sites.temples[:1]), mean(sites.temples[1:])
    if left is not None and right is not None:
        traces["horizontal"] = left - right
    return traces


def why_not_on_scalp(
    kind: str, sites: Sites, sample: Recording, applied: Mapping[str, Any]
) -> str | None:
    """Return why the scalp cannot show the `eyes` or `muscle`, or None if it can.

    Args:
        sample: Some of the signal, whose spectrum shows a filter that nobody declared.
        applied: See `Defaults.applied`.
    """
    low, high = applied.get("band") or (0, math.inf)
    low = max(low, applied.get("drift") or 0)
    if kind == "muscle" and sample.sfreq < _LOWEST_MUSCLE_RATE:
        return f"a rate of {sample.sfreq:g} Hz is too low to hold muscle activity"
    if not sites.ring and not sites.inner:
        return "the electrodes' positions are not known"
    if not sample.data.any():
        return "the signal is flat"
    if kind == "eyes":
        if not sites.forehead and not sites.temples:
            return "no electrode lies near the eyes"
        if low > np.mean(EYE_BAND):
            return f"the publisher removed what lies below {low:g} Hz, where the eyes show"
        if not holds_below(sample, 4):
            return "the recordings were filtered below about 4 Hz, where the eyes show"
    elif not sites.ring:
        return "no electrode lies on the outer ring, near the muscles"
    elif high < np.mean(MUSCLE_BAND):
        return f"the publisher removed what lies above {high:g} Hz, where muscle shows"
    elif not holds_above(sample, MUSCLE_BAND[0]):
        return "the recordings were filtered above about 30 Hz, where muscle shows"
    return None


def window_measures(
    signal: Signal, sites: Sites, starts: np.ndarray, seconds: float
) -> dict[tuple[str, str], np.ndarray]:
    """Return each window's log band powers, by (`eyes` or `muscle`, the measure's name).

    A window ends at the next break, if not before. A flat channel gives NaN.

    Args:
        starts: Ascending seconds from the start of the signal.
    """
    sfreq = signal.sfreq
    firsts = np.minimum(np.round(starts * sfreq).astype(int), signal.n_samples - 1)
    found: dict[tuple[str, str], np.ndarray] = defaultdict(lambda: np.full(len(starts), np.nan))
    margin, length = round(_SETTLING_SECONDS * sfreq), round(min(seconds, CHUNK_SECONDS) * sfreq)
    for span in unbroken_spans(signal):
        inside = (span.start <= firsts) & (firsts < span.stop - 1)
        groups = firsts // round(CHUNK_SECONDS * sfreq)
        for group in np.unique(groups[inside]):
            rows = np.flatnonzero(inside & (groups == group))
            first = max(span.start, firsts[rows[0]] - margin)
            last = min(span.stop, firsts[rows[-1]] + length + margin)
            recording = repair(signal.read(None, first, last))[0]
            edges = np.minimum(firsts[rows] + [[0], [length]], last) - first
            for key, values in _chunk_measures(recording, sites, edges):
                found[key][rows] = values
    return dict(found)


def _chunk_measures(
    recording: Recording, sites: Sites, edges: np.ndarray
) -> Iterator[tuple[tuple[str, str], np.ndarray]]:
    """Yield the measures of the windows between the samples `edges`, shaped (2, windows)."""

    def log_power(traces: Mapping[str, np.ndarray], band: Edges, order: int) -> Traces:
        if not traces:
            return {}
        data, sfreq = np.array(list(traces.values())), recording.sfreq
        data -= data[:, :1]  # leaves a flat channel exactly zero
        kept = band_pass(data, sfreq, *band, order, padding=round(2 * sfreq / band[0]))
        sums = np.zeros((len(kept), kept.shape[1] + 1))
        np.cumsum(kept**2, axis=1, out=sums[:, 1:])
        power = (sums[:, edges[1]] - sums[:, edges[0]]) / (edges[1] - edges[0])
        return dict(zip(traces, np.log(np.where(power > 1e-12, power, np.nan)), strict=True))

    def own_channels(kind: str) -> Traces:
        return {name: row for name, row in recording.auxiliary.items() if kind in name.upper()}

    def among(names: Sequence[str], average: Callable[..., np.ndarray]) -> np.ndarray:
        live = [scalp[name] for name in names if not np.isnan(scalp[name]).all()]
        return average(live, axis=0) if live else np.full(edges.shape[1], np.nan)

    eyes = log_power(own_channels("EOG") | eye_traces(recording, sites), EYE_BAND, 4)
    yield from ((("eyes", name), values) for name, values in eyes.items())
    if recording.sfreq < _LOWEST_MUSCLE_RATE:
        return
    emg = log_power(own_channels("EMG"), MUSCLE_BAND, 6)
    yield from ((("muscle", name), values) for name, values in emg.items())
    scalp = log_power(dict(zip(recording.channels, recording.data, strict=True)), MUSCLE_BAND, 6)
    # Muscle is strongest on the ring, so the inner electrodes' level takes out gain and gamma.
    level = among(sites.inner, np.median) if len(sites.inner) > 2 else 0
    for site, names in sites.ring.items():
        yield ("muscle", site), among(names, np.mean) - level
    if len(sites.inner) > 2:  # muscle at the reference, or all round the head, leaves ratios alone
        yield ("muscle", "ring"), among([n for own in sites.ring.values() for n in own], np.mean)


@dataclass(frozen=True)
class _Measures:
    """What the recordings show of eyes and muscle in an audit's windows.

    Attributes:
        values: For `eyes` and for `muscle`, a row per window and a column per usable measure.
        reasons: Why the scalp gives no measure of either, where it gives none.
        places: The position of each electrode that has one.
    """

    values: dict[str, pd.DataFrame]
    reasons: dict[str, str]
    places: dict[str, Direction]


def _measure(
    dataset: Dataset, table: pd.DataFrame, seconds: float, listener: Listener
) -> _Measures | None:
    """Read every trial of `table` again and measure its windows. None if there is no signal."""
    rows_of, starts = table.groupby(TRIAL_KEY).indices, table["start"].to_numpy()
    columns: dict[tuple[str, str], np.ndarray] = defaultdict(lambda: np.full(len(table), np.nan))
    objections: dict[str, list[str | None]] = {"eyes": [], "muscle": []}
    places: dict[str, Direction] = {}
    sources, applied = dataset.sources(), dataset.defaults().applied
    for done, source in enumerate(sources):
        listener.on_sources(done, len(sources))
        sites = None
        for trial in dataset.read_trials(source):
            signal = trial.signal
            if isinstance(signal, FeatureRows):
                return None
            rows = rows_of.get((source.subject, str(trial.session), trial.number))
            if rows is None:
                continue
            if sites is None:
                own = directions_of(signal.channels)
                sites, places = Sites.of(own), places | own
                sample = repair(signal.read(None, 0, round(20 * signal.sfreq)))[0]
                for kind, found in objections.items():
                    found.append(why_not_on_scalp(kind, sites, sample, applied))
            measures = window_measures(signal, sites, starts[rows] - trial.start, seconds)
            for key, values in measures.items():
                columns[key][rows] = values
    listener.on_sources(len(sources), len(sources))

    usable, reasons = {}, {}
    for kind, found in objections.items():
        own_kind = pd.DataFrame({name: row for (of, name), row in columns.items() if of == kind})
        if 2 * found.count(None) < len(found):
            reasons[kind] = max(filter(None, found), key=found.count)
            own_kind = own_kind.drop(columns=list(_SCALP_MEASURES), errors="ignore")
        own_kind = own_kind.loc[:, own_kind.notna().mean() >= 0.5]
        # A missing value becomes a typical one, which says nothing of the class.
        usable[kind] = own_kind.fillna(own_kind.median())
    return _Measures(usable, reasons, places)


def artefact_scores(
    experiment: Experiment,
    windows: Windows,
    folds: Sequence[Fold],
    listener: Listener,
    folder: Path,
) -> dict[str, Any]:
    """Return the keys of `audit.json`: the three `ARTEFACT_SCORES`, and `artefacts`.

    `artefacts` has, for each score, the `reason` why it is None, or else how it was made.

    Args:
        experiment: With the leak-free split, which gave these `folds` of these `windows`.
        folder: The audit's. The run on the inner electrodes is kept in its `central_only`.
    """
    listener.on_stage("Eyes and muscle")
    seconds = math.inf if experiment.window.seconds == "trial" else experiment.window.seconds
    with collect_warnings():  # they were given when the data were first read
        measures = _measure(experiment.dataset, windows.table, seconds, listener)
        if measures is None:
            found: dict[str, dict[str, Any]] = {k: {"reason": NO_SIGNAL} for k in ARTEFACT_SCORES}
        else:
            found = {
                f"{kind}_only": _score_measures(experiment, windows, folds, measures, kind)
                for kind in measures.values
            }
            found["central_only"] = _score_central(
                experiment, windows, measures.places, listener, folder / "central_only"
            )
    return {key: own.pop("score", None) for key, own in found.items()} | {"artefacts": found}


def _score_measures(
    experiment: Experiment, windows: Windows, folds: Sequence[Fold], measures: _Measures, kind: str
) -> dict[str, Any]:
    values = measures.values[kind]
    if values.empty:
        reason = measures.reasons.get(kind, "the electrodes that would show it are flat")
        return {"reason": f"{reason}, and there is no {'EOG' if kind == 'eyes' else 'EMG'} channel"}
    layout = Layout((), windows.layout.sfreq, (Block(kind, "vector", (1, values.shape[1], 1)),))
    own = Windows(values.to_numpy(np.float32), windows.table, layout, windows.classes)
    score, p_value = score_and_test(experiment, own, folds)
    return {"score": score, "p_value": p_value, "measures": list(values.columns)}


def score_and_test(
    experiment: Experiment, windows: Windows, folds: Sequence[Fold]
) -> tuple[float, float]:
    """Return a linear discriminant's balanced accuracy on a few measures, and its p-value.

    The folds stay as they are, and each is refitted for every permutation of the labels.
    """
    table, n_classes = windows.table, len(windows.classes)
    # Scaling a window by its own few measures would erase them.
    normalize = "train" if experiment.normalize in ("window", "none") else experiment.normalize
    scaler = FoldScaler(experiment.replace(normalize=normalize), windows)
    exchange, calibration = Design(table).exchange(), experiment.calibration_of(table)
    if calibration and exchange.name == "trial":
        exchange = exchange.fixing(~calibration.scored)
    rng = np.random.default_rng(derive_seed(experiment.seed, "artefacts"))
    labels = windows.labels.astype(np.min_scalar_type(n_classes))
    labellings = np.array([labels, *(exchange.permute(labels, rng) for _ in range(_PERMUTATIONS))])

    subjects = table["subject"].factorize()[0]
    counts = np.zeros((len(labellings), subjects.max() + 1, n_classes, n_classes), int)
    for fold in folds:
        data = scaler.scale(fold)
        for rows in chunks(len(labellings), n_classes * (len(fold.train) + len(fold.test))):
            own = labellings[rows]
            predicted = discriminate(data.train.x, own[:, fold.train], data.test_x, n_classes)
            each = np.arange(len(own))[:, None]
            np.add.at(counts[rows], (each, subjects[fold.test], own[:, fold.test], predicted), 1)
    scores = np.array([balanced_accuracy_of(own) for own in counts])
    return round(float(scores[0]), 9), float(np.mean(scores >= scores[0] - 1e-12))


def discriminate(
    x: np.ndarray, labellings: np.ndarray, test: np.ndarray, n_classes: int
) -> np.ndarray:
    """Return the class of each `test` row under each labelling of `x`: that of the nearest mean.

    The distance is Mahalanobis's in the total covariance, which no labelling changes. For two
    classes this is Fisher's discriminant with equal priors.
    """
    with one_blas_thread():
        covariance = np.atleast_2d(np.cov(x.T, bias=True))
        ridge = _SHRINKAGE * (covariance.diagonal().mean() or 1) * np.eye(len(covariance))
        members = (labellings[:, None] == np.arange(n_classes)[:, None]).astype(np.float32)
        sizes = members.sum(axis=2)
        means = members @ x / np.maximum(sizes, 1)[..., None]
        weights = means @ np.linalg.inv(covariance + ridge)
        bias = np.where(sizes > 0, -np.sum(weights * means, axis=2) / 2, -np.inf)
        return (weights @ test.T + bias[..., None]).argmax(axis=1)


def _score_central(
    experiment: Experiment,
    windows: Windows,
    places: Mapping[str, Direction],
    listener: Listener,
    folder: Path,
) -> dict[str, Any]:
    listener.on_stage(ARTEFACT_SCORES["central_only"])
    channels = windows.layout.channels
    known = {name: places[name] for name in channels if name in places} | directions_of(channels)
    inner = tuple(name for name in channels if name in Sites.of(known).inner)
    if not known:
        return {"reason": "the electrodes' positions are not known"}
    if not inner:
        return {"reason": "every electrode that is used lies on the outer ring"}
    try:
        central = _central_experiment(experiment, windows, inner).replace(out=folder)
        own = _same_windows(central.windows(listener.on_sources), windows)
        run = run_experiment(central, listener, "part of an audit", own)
    except OSError:
        raise
    except Exception as error:  # a user's own network may fail in any way on fewer electrodes
        shutil.rmtree(folder, ignore_errors=True)
        cause = str(error).partition("\n")[0].partition(". ")[0].rstrip(".") or repr(error)
        return {"reason": f"this configuration cannot run on the inner electrodes ({cause})"}
    balanced = run.results["metrics"]["balanced_accuracy"]
    return {"score": balanced["mean"], "ci95": balanced["ci95"], "electrodes": list(inner)}


def _central_experiment(
    experiment: Experiment, windows: Windows, inner: tuple[str, ...]
) -> Experiment:
    """Return the same configuration on the `inner` electrodes and within `CENTRAL_BAND`."""
    parts = [_within_band(part) for part in experiment.feature.parts() if not part.auxiliary]
    if not parts:
        raise UserError(f"feature={experiment.feature.name} is not computed from the EEG.")
    feature = experiment.feature
    feature = feature.replace(of=tuple(parts)) if isinstance(feature, Fusion) else parts[0]
    cleaning = experiment.preprocess
    band = _overlap(cleaning.band or CENTRAL_BAND)
    if band is None:
        raise UserError("preprocess.band leaves nothing of 8–20 Hz.")
    # ICA finds the eyes by the forehead's electrodes, which are now gone.
    cleaning = cleaning.replace(band=band, eyes=windows.eye_methods == ("regression",))
    if any(map(is_plugin, parts)):
        cleaning = _OverNoiseFloor(**dict(cleaning))
    window = experiment.window.replace(reject=None)  # the audit's own windows are picked later
    return experiment.replace(channels=inner, preprocess=cleaning, window=window, feature=feature)


class _OverNoiseFloor(Preprocessing):
    """Cleaning that buries the band-pass's residue, for a plugin whose bands cannot be cut."""

    noise_floor: float = _FLOOR

    def apply(
        self, recording: Recording, baseline: Recording | None = None
    ) -> tuple[Recording, Recording | None]:
        def buried(one: Recording) -> Recording:
            noise = np.random.default_rng(zlib.crc32(one.data.tobytes())).normal(
                size=one.data.shape
            )
            data = one.data + self.noise_floor * one.data.std(axis=1, keepdims=True) * noise
            return Recording(data, one.channels, one.sfreq, one.auxiliary)

        clean, rest = super().apply(recording, baseline)
        return buried(clean), rest and buried(rest)


def _within_band(feature: Feature) -> Feature:
    """Cut a feature's bands to `CENTRAL_BAND`: a logarithm would restore a filter's residue."""
    bands = getattr(feature, "bands", None)
    try:
        edges = [NAMED_BANDS[band] if isinstance(band, str) else band for band in bands or ()]
        kept = tuple(dict.fromkeys(filter(None, map(_overlap, edges))))
    except (KeyError, TypeError):  # a plugin's `bands` may mean anything
        return feature
    return feature.replace(bands=kept or (CENTRAL_BAND,)) if bands else feature


def _overlap(band: Edges) -> Edges | None:
    low, high = max(band[0], CENTRAL_BAND[0]), min(band[1], CENTRAL_BAND[1])
    return (float(low), float(high)) if high - low >= 1 else None


def _same_windows(found: Windows, wanted: Windows) -> Windows:
    """Return the features in `found` of the windows in `wanted`, so that the folds are the same."""
    key = [*TRIAL_KEY, "start"]
    rows = pd.MultiIndex.from_frame(found.table[key]).get_indexer(
        pd.MultiIndex.from_frame(wanted.table[key])
    )
    present = rows >= 0  # the inner electrodes may all be flat where others are not
    x = found.x if np.array_equal(rows, np.arange(len(found.x))) else found.x[rows[present]]
    table = wanted.table[present].reset_index(drop=True)
    return replace(wanted, x=x, table=table, layout=found.layout, shown=None)


def artefact_confounds(results: Mapping[str, Any]) -> list[str]:
    """Return which of `eyes` and `muscle` could explain an audit's leak-free score.

    The classes must differ in it, by at least a quarter of the model's lead over chance.
    """
    least = results["chance"] + _LEAST_SHARE * (results["sound_split"] - results["chance"])
    differing = (kind for kind in ("eyes", "muscle") if _differs(results, f"{kind}_only"))
    return [kind for kind in differing if results[f"{kind}_only"] >= least]


def _differs(results: Mapping[str, Any], key: str) -> bool:
    """Whether this score beats chance by the margin, at p ≤ 0.01.

    One that rivals a model which is itself that far above chance needs only the model's p ≤ 0.05.
    """
    model, least = results["sound_split"], results["chance"] + MARGIN
    if results.get(key) is None or results[key] <= least:
        return False
    rivals = model > least and results[key] >= model - MARGIN
    return bool(results["artefacts"][key]["p_value"] <= (_ALPHA if rivals else _STRICT_ALPHA))


def artefact_sentences(results: Mapping[str, Any]) -> list[str]:
    """Return the verdict's sentences on the eyes, the muscles and the inner electrodes."""
    details, confounds = results["artefacts"], artefact_confounds(results)
    if all(own.get("reason") == NO_SIGNAL for own in details.values()):
        return [f"Eyes and muscle cannot be told from the brain here: {NO_SIGNAL}."]
    model, notes = results["sound_split"], []
    has_score = results["p_value"] <= _ALPHA
    for kind, cause in (("eyes", "eye activity"), ("muscle", "muscle activity")):
        score, own = results[f"{kind}_only"], details[f"{kind}_only"]
        if score is None:
            notes.append(f"{cause.capitalize()} cannot be measured: {own['reason']}.")
            continue
        found = f"{cause.capitalize()} alone scores {score:.1%} (p = {own['p_value']:.2g})"
        if kind in confounds:
            reach = "all" if score >= model - MARGIN else "a part"
            follows = f", and that could explain {reach} of the model's {model:.1%}" * has_score
            notes.append(f"{found}, so the classes differ in it{follows}.")
        elif _differs(results, f"{kind}_only"):
            notes.append(f"{found}, which could explain little of the model's {model:.1%}.")
        elif score > results["chance"] + MARGIN:
            notes.append(f"{found}, which is too uncertain to show that the classes differ in it.")
        else:
            notes.append(f"{found}, so this gives no sign that the classes differ in it.")
    return [*notes, _central_sentence(results, confounds, has_score)]


def _central_sentence(results: Mapping[str, Any], confounds: list[str], has_score: bool) -> str:
    score, own = results["central_only"], results["artefacts"]["central_only"]
    if score is None:
        return f"The inner electrodes cannot be scored alone: {own['reason']}."
    found = (
        "On the inner electrodes at 8–20 Hz, which eyes and muscle spoil least, the same "
        f"configuration scores {score:.1%}"
    )
    artefacts = " and ".join({"eyes": "the eyes"}.get(kind, kind) for kind in confounds)
    chance = results["chance"]
    if score <= chance + MARGIN or (own["ci95"] and own["ci95"][0] <= chance):
        found += ", which cannot be told from chance."
        if confounds:
            return f"{found} So nothing here shows a difference in the brain beyond {artefacts}."
        elsewhere = " What the model uses may lie in other bands or at the edge of the cap."
        return found + elsewhere * has_score
    if not own["ci95"]:
        return f"{found}, from too few subjects to tell whether that beats chance."
    if confounds:
        return (
            f"{found}, above chance. So the classes appear to differ both in the brain and in "
            f"{artefacts}, though a strong artefact reaches these electrodes too."
        )
    return f"{found}, above chance, which speaks for a difference in the brain."
