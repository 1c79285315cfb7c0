"""How well bad electrodes are found and repaired, and what each cleaning step gains and costs.

    python -m benchmarks.cleaning data/eegmat data/sam40
    python -m benchmarks.cleaning data/eegmat data/sam40 --only finding --pyprep
    python -m benchmarks.cleaning data/eegmat data/sam40 --only flags --muse data/sequence

Faults are planted in real EEG, in units of the median electrode's SD. The finder's limits were set
on the first half of each data set's subjects (`--tuning`), so the tables are of the second half.

One fault at a time goes into a random electrode of EEGMAT (19 electrodes, 60 s; subjects 12–23) or
of a z-scored copy of SAM 40 (32 electrodes, 25 s; subjects 11–20). With `--each 20` there are 20
recordings for each of nine kinds of fault. The limits were set with these same kinds, and an
unaltered recording may have real faults. The manual's page on the signal has the main figures.

- `finding` counts the faults that are named, and the false alarms. pyprep runs at its defaults,
  without RANSAC and without PREP's robust reference. It has no test for clipping or bridges.
- `flags` compares the finder with a Muse's own flags of contact, in rounds of 5–19 s by subjects
  11–20 of the sequence-learning study of Papakostas et al. (2017).
- `answers` trains `experiment=recommended` without repair on the first half of the subjects, and
  counts the others' answers that a fault changes, with and without repair. The splines' order was
  chosen with `--tuning`. Filling only the clipped samples was prompted by the table itself. What is
  left after repair is the error of interpolation, which on 19 electrodes can exceed the harm of a
  mild fault.
- `steps` scores each step's gain on inner folds. With faults, every subject has one bad electrode,
  and a movement spoils one second in twenty. On clean EEGMAT, repair by trial alters only one trial
  of 48, so its gain rests on that trial alone.
- `cost` gives the CPU time from files to a score, and that of a live window. Repair by window takes
  longer the more the windows overlap, since each is judged with its margins.
"""

import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import eegemo
from benchmarks.choose_recipe import inner_scores
from benchmarks.real_data import EEGMAT, TWO_TASKS, folder_parser, markdown, tasks_in, with_interval
from eegemo.core.seeds import derive_seed
from eegemo.datasets.base import Dataset
from eegemo.electrodes.caps import directions_of
from eegemo.electrodes.channels import CHANNEL_SETS
from eegemo.preprocessing.quality import pool_findings

NAMES = {EEGMAT: "EEGMAT", TWO_TASKS: "SAM 40"}
FIRST_HALF = {EEGMAT: range(12), TWO_TASKS: range(1, 11)}
STEPS = ("preprocess.reference=average", "preprocess.repair=true", "window.reject=auto")
RECIPE = ("experiment=recommended", "preprocess.repair=false")  # a later word overrides it
BY_WINDOW = ("experiment=recommended",)
BY_TRIAL = (*BY_WINDOW, "preprocess.repair_by=trial")
REPAIRS = {"": None, ", by trial": "trial", ", by window": "window"}
PLAIN = eegemo.configure("preprocess=none", "channels=all", "feature=de", "model=knn").pipeline()


def _sd(data):
    return np.median(data.std(axis=1))


def flat(data, row, sfreq, rng, other):
    return rng.normal(0, rng.choice([0, 0.02]) * _sd(data), data.shape[1])


def noisy(data, row, sfreq, rng, other):
    return data[row] + rng.normal(0, rng.uniform(2, 8) * _sd(data), data.shape[1])


def noisy_at_times(data, row, sfreq, rng, other):
    n = data.shape[1]
    during = np.roll(np.arange(n) < rng.uniform(0.3, 0.6) * n, rng.integers(n))
    return data[row] + during * rng.normal(0, rng.uniform(4, 8) * _sd(data), n)


def popping(data, row, sfreq, rng, other):
    n = data.shape[1]
    count = max(1, round(n / sfreq / rng.uniform(2, 10)))
    kicks = np.zeros(n)
    kicks[rng.integers(n, size=count)] = rng.choice([-1, 1], count) * rng.uniform(8, 25, count)
    decay = np.exp(-1 / (rng.uniform(0.05, 0.5) * sfreq))
    return data[row] + _sd(data) * lfilter([1], [1, -decay], kicks)


def clipping(data, row, sfreq, rng, other):
    share = rng.uniform(0.05, 0.3)
    return data[row].clip(*np.quantile(data[row], [share, 1 - share]))


def mains(data, row, sfreq, rng, other):
    phase = 2 * np.pi * (rng.choice([50, 60]) + rng.normal(0, 0.05)) / sfreq
    return data[row] + rng.uniform(3, 10) * _sd(data) * np.sin(phase * np.arange(data.shape[1]))


def loose(data, row, sfreq, rng, other):
    """Return pink noise in place of the EEG."""
    n = data.shape[1]
    shape = np.maximum(np.fft.rfftfreq(n, 1 / sfreq), 0.5) ** -0.5
    noise = np.fft.irfft(np.fft.rfft(rng.normal(size=n)) * shape, n)
    return noise / noise.std() * rng.uniform(1, 4) * _sd(data)


def swapped_in(data, row, sfreq, rng, other):
    """Return the same electrode of another subject."""
    return np.resize(other[row], data.shape[1]) / other[row].std() * data[row].std()


def bridged(data, row, sfreq, rng, other):
    twin = np.argsort((data - data[row]).var(axis=1))[1]
    return data[twin] + rng.normal(0, 0.01 * _sd(data), data.shape[1])


FAULTS = (flat, noisy, noisy_at_times, popping, clipping, mains, loose, swapped_in, bridged)


def with_fault(recording, fault, rng, other):
    """Return the recording with the fault in a random electrode, and that electrode."""
    data, row = recording.data.astype(float), rng.integers(len(recording.channels))
    data[row] = fault(data, row, recording.sfreq, rng, other.data)
    return replace(recording, data=data), recording.channels[row]


def with_blinks(recording, rng):
    """Add 40 blinks a minute, each of 12 SDs at the forehead and fading backwards."""
    n, sfreq, places = recording.n_samples, recording.sfreq, directions_of(recording.channels)
    kicks = np.zeros(n)
    kicks[rng.integers(n, size=round(n / sfreq / 1.5))] = 12 * _sd(recording.data)
    blinks = np.convolve(kicks, np.hanning(round(0.3 * sfreq)), "same")
    reach = [np.exp(4 * (places[name][1] - 0.95)) for name in recording.channels]
    return replace(recording, data=recording.data + np.outer(reach, blinks))


def half_of(words, task, first):
    """Return the recordings of one half of the subjects, and a word that chooses them."""
    dataset = eegemo.configure(*words).dataset
    sources = [s for s in dataset.sources() if (int(s.subject) in FIRST_HALF[task]) == first]
    trials = [trial for source in sources for trial in dataset.read(source)]
    chosen = [t.signal.read() for t in trials if dataset.class_of(t.label, t.ratings)]
    return chosen, f"dataset.subjects=[{','.join(dict.fromkeys(s.subject for s in sources))}]"


def named_by_eegemo(recording):
    return set(pool_findings(PLAIN.findings(recording, ""), recording.n_samples / recording.sfreq))


def named_by_pyprep(recording):
    """PREP's criteria at their defaults, without RANSAC, which takes a minute a recording."""
    import mne
    from pyprep import NoisyChannels

    mne.set_log_level("error")
    info = mne.create_info(list(recording.channels), recording.sfreq, "eeg")
    finder = NoisyChannels(
        mne.io.RawArray(1e-6 * recording.data, info), random_state=0, ransac=False
    )
    finder.find_all_bads(ransac=False)
    return set(finder.get_bads())


def detection(recordings, finder, each):
    """Return the share of each fault that is named, and of clean recordings with an alarm."""
    rng, found, wrong = np.random.default_rng(0), {}, []
    alarms = [finder(recording) for recording in recordings]
    for fault in FAULTS:
        hits = []
        for index in rng.permutation(len(recordings))[:each]:
            other = recordings[index - len(recordings) // 2]
            faulty, name = with_fault(recordings[index], fault, rng, other)
            named = finder(faulty)
            hits.append(name in named)
            # A bridge has two ends.
            wrong.append(len(named - alarms[index] - {name}) > (fault is bridged))
        found[fault.__name__.replace("_", " ").capitalize()] = np.mean(hits)
    blinking = [finder(with_blinks(recording, rng)) for recording in recordings[:each]]
    return found | {
        "**All faults named**": np.mean(list(found.values())),
        "A good electrode named beside the fault": np.mean(wrong),
        "**Unaltered recordings with an alarm**": np.mean([bool(named) for named in alarms]),
        "A new alarm from added blinks": np.mean(
            [bool(new - old) for new, old in zip(blinking, alarms, strict=False)]
        ),
    }


def percent_table(title, columns):
    rows = [
        [key, *(f"{100 * own[key]:.0f}" for own in columns.values())]
        for key in next(iter(columns.values()))
    ]
    return markdown([title, *columns], rows)


def finding(tasks, options):
    finders = {"": named_by_eegemo} | ({", pyprep": named_by_pyprep} if options.pyprep else {})
    halves = {task: half_of(tasks[task], task, options.tuning)[0] for task in NAMES}
    columns = {
        NAMES[task] + suffix: detection(recordings, finder, options.each)
        for task, recordings in halves.items()
        for suffix, finder in finders.items()
    }
    return percent_table("Percent", columns)


def conditions(tasks, options):
    recordings = half_of(tasks[EEGMAT], EEGMAT, options.tuning)[0]
    eight = [*CHANNEL_SETS["emotion4"], "C3", "C4", "O1", "O2"]
    changes = {
        "3 s long": lambda r: r.read(None, 5000, 6500),
        "10 s long": lambda r: r.read(None, 5000, 10000),
        "Average reference": lambda r: replace(r, data=r.data - r.data.mean(axis=0)),
        "8 electrodes": lambda r: r.read(eight),
        "4 electrodes": lambda r: r.read(CHANNEL_SETS["emotion4"]),
    }
    columns = {
        name: detection([*map(change, recordings)], named_by_eegemo, options.each)
        for name, change in changes.items()
    }
    return percent_table("EEGMAT, percent", columns)


def flags(tasks, options):
    """Compare with a Muse's own contact flags, round by round and electrode by electrode."""
    if not options.muse:
        return "The comparison with a headset's flags needs --muse."
    finders = {"eegemo": named_by_eegemo} | ({"pyprep": named_by_pyprep} if options.pyprep else {})
    names, shares, named = ["TP9", "AF7", "AF8", "TP10"], [], {name: [] for name in finders}
    for path in sorted(options.muse.glob("*/*.npz")):
        if (int(path.stem.split("_")[0]) <= 10) == options.tuning:
            arrays = np.load(path)
            recording = eegemo.Recording(arrays["raw"].T.astype(float), names, 220)
            shares.append(
                np.c_[(arrays["h_eeg"] == 1).mean(axis=0), (arrays["h_eeg"] == 4).mean(axis=0)]
            )
            for name, finder in finders.items():
                named[name].append(np.isin(names, list(finder(recording))))
    good, bad = np.moveaxis(shares, 2, 0)
    groups = {"Bad for most of the round": bad > 0.5, "Good throughout": good == 1}
    groups["In between"] = ~np.any(list(groups.values()), axis=0)
    rows = [
        [flag, f"{mask.sum():,}", *(f"{np.array(own)[mask].mean():.0%}" for own in named.values())]
        for flag, mask in groups.items()
    ]
    return markdown(["The headset's flag", "Cases", *(f"Named by {name}" for name in named)], rows)


def with_repair(model, repair_by):
    """Return the model with that rule of repair, or for None as it is."""
    if repair_by is None:
        return model
    preprocess = model.pipeline.preprocess.replace(repair=True, repair_by=repair_by)
    return replace(model, pipeline=replace(model.pipeline, preprocess=preprocess))


def answers_to(model, recording):
    return model.predict(recording).set_index("start")["predicted"]


def answers(tasks, options):
    """Train on one half of the subjects, and count the others' answers that a fault changes.

    An answer that is withheld counts as changed.
    """
    columns = {}
    for task, name in NAMES.items():
        recordings = half_of(tasks[task], task, options.tuning)[0]
        others = half_of(tasks[task], task, not options.tuning)[1]
        with tempfile.TemporaryDirectory() as out:
            words = (*tasks[task], others, *RECIPE, "split.folds=2", "save=final")
            run = eegemo.evaluate(eegemo.configure(*words, "report=false", f"out={out}"))
            model = eegemo.load_model(run.folder)
        clean = [answers_to(model, recording) for recording in recordings]
        for suffix, repair_by in REPAIRS.items():
            repairing = with_repair(model, repair_by)
            rng, changed = np.random.default_rng(1), {}
            for fault in FAULTS:
                shares = []
                for index in rng.permutation(len(recordings))[: options.each]:
                    other = recordings[index - len(recordings) // 2]
                    faulty = with_fault(recordings[index], fault, rng, other)[0]
                    given = answers_to(repairing, faulty).reindex(clean[index].index)
                    shares.append((given != clean[index]).mean())
                changed[fault.__name__.replace("_", " ").capitalize()] = np.mean(shares)
            changed["**Mean**"] = np.mean(list(changed.values()))
            columns[name + suffix] = changed
    return percent_table("Percent of answers that change", columns)


class Faulty(Dataset):
    """Each subject has one bad electrode, and a movement spoils a second in every twenty."""

    name = "faulty"
    original: Dataset

    def find_sources(self):
        return self.original.sources()

    def class_of(self, label, ratings):
        return self.original.class_of(label, ratings)

    def read(self, source):
        for trial in self.original.read(source):
            clean, own = trial.signal.read(), np.random.default_rng(derive_seed(0, source.subject))
            fault = FAULTS[own.integers(len(FAULTS))]
            reversed_in_time = replace(clean, data=clean.data[:, ::-1])
            signal = with_fault(clean, fault, own, reversed_in_time)[0]
            rng = np.random.default_rng(derive_seed(0, source.subject, trial.number))
            second = round(clean.sfreq)
            for start in rng.integers(
                clean.n_samples - second, size=clean.n_samples // (20 * second)
            ):
                burst = np.hanning(second) * np.sin(np.linspace(0, rng.uniform(30, 60), second))
                sizes = rng.normal(0, 15 * _sd(clean.data), len(clean.data))
                signal.data[:, start : start + second] += np.outer(sizes, burst)
            yield replace(trial, signal=signal)


def steps(tasks, options):
    """Score `recommended` on inner folds of all subjects, with each step and without."""
    cases = {f"`{step}`": [step] for step in STEPS} | {"Repair and rejection": STEPS[1:]}
    cases["Repair by trial"] = ["preprocess.repair=true", "preprocess.repair_by=trial"]
    rows = {name: [name] for name in ("No cleaning", *cases)}
    for is_faulty in (False, True):
        for task in NAMES:

            def scores(words, task=task, is_faulty=is_faulty):
                experiment = eegemo.configure(*tasks[task], *RECIPE, *words)
                dataset = Faulty(original=experiment.dataset) if is_faulty else experiment.dataset
                return inner_scores(experiment.replace(dataset=dataset))

            plain = scores([])
            rows["No cleaning"].append(f"{plain.mean():.1f}")
            for name, words in cases.items():
                rows[name].append(with_interval((scores(words) - plain).dropna(), sign="+"))
    header = [f"{name}{faults}" for faults in ("", " with faults") for name in NAMES.values()]
    return markdown(["Step", *header], list(rows.values()))


def cost(tasks, options):
    """Measure CPU time from files to a score with an empty cache, and per live window."""
    rows = []
    for task, name in NAMES.items():
        seconds = {words: [] for words in (RECIPE, BY_TRIAL, BY_WINDOW)}
        for recipe in [*seconds] * 4:
            with tempfile.TemporaryDirectory() as folder:
                words = (*tasks[task], *recipe, "report=false", "save=final")
                experiment = eegemo.configure(*words, f"cache={folder}", f"out={folder}/run")
                began = time.process_time()
                run = eegemo.evaluate(experiment)
                seconds[recipe].append(time.process_time() - began)
                model = eegemo.load_model(run.folder)
        recording = half_of(tasks[task], task, False)[0][0]
        faulty = with_fault(recording, noisy, np.random.default_rng(0), recording)[0]
        stream, began = model.stream(faulty.sfreq, faulty.channels), time.process_time()
        count = len(stream.push(faulty.data))
        live = 1000 * (time.process_time() - began) / count
        rows.append(
            [name, *(f"{min(times):.1f} s" for times in seconds.values()), f"{live:.0f} ms"]
        )
    return markdown(["Data", "No repair", "By trial", "By window", "Live, repairing"], rows)


def main():
    tables = {f.__name__: f for f in (finding, conditions, flags, answers, steps, cost)}
    parser = folder_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--tuning", action="store_true", help="use the first half of the subjects")
    parser.add_argument("--pyprep", action="store_true", help="compare with it, if it is installed")
    parser.add_argument("--muse", type=Path, help="the folder of the sequence-learning recordings")
    parser.add_argument("--each", type=int, default=24, help="recordings that get each fault")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.only:
        print(tables[name](tasks_in(options), options), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
