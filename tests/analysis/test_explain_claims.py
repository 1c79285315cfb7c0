"""What an explanation may claim, and that it agrees with an audit."""

import html
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import eegemo
from eegemo.analysis.explain.electrode_curve import ElectrodeCurve, electrodes_to_use
from eegemo.analysis.explain.facts import Selection
from eegemo.analysis.explain.faulty import faulty_electrodes
from eegemo.experiment.advice import COMMAND_IN_TEXT
from eegemo.reporting.explain_figures import explain_pictures, main_picture
from eegemo.reporting.explain_tables import ranking_rows
from eegemo.reporting.explain_wording import opening_sentences, recommendation, with_sentences

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::eegemo.DataWarning")]

CHANNELS = ["Fp1", "F3", "F4", "C3", "Cz", "C4", "P3", "P4"]
RATE = 128
N_SUBJECTS = 6
N_TRIALS = 8
SUBJECTS = np.repeat(np.arange(N_SUBJECTS), N_TRIALS)
RUN_KEYS = ["model=ridge", "split=kfold_people", "split.folds=2", "audit.permutations=99"]
RUN_KEYS += ["explain.counts=[2]", "explain.subjects=[]"]
KEYS = ["feature=de", "feature.bands=[[4,8],[13,20]]", "feature.baseline=none", "window.seconds=2"]
KEYS += RUN_KEYS


def study(seed=0, microvolts=0, at="P3", band=(14, 19)):
    """Return trials of noise that the electrodes share in part, and their classes.

    Class 1 has a further rhythm at one electrode.
    """
    rng = np.random.default_rng(seed)
    labels = np.concatenate([rng.permutation(N_TRIALS) % 2 for _ in range(N_SUBJECTS)])
    x = rng.normal(0, 6, (len(labels), len(CHANNELS), 4 * RATE))
    x += rng.normal(0, 8, (len(labels), 1, 4 * RATE))
    passing = signal.butter(6, band, "bandpass", fs=RATE, output="sos")
    rhythm = signal.sosfiltfilt(passing, rng.normal(size=(len(labels), 4 * RATE)))
    x[:, CHANNELS.index(at)] += microvolts * labels[:, None] * rhythm / rhythm.std()
    return x, labels


def configured(x, labels, *words):
    classes = np.array(["a", "b"])[labels]
    data = eegemo.Trials(x, classes, subject=SUBJECTS, channels=CHANNELS, sfreq=RATE)
    return eegemo.configure(*KEYS, "report=false", *words, data=data)


def explained(folder, x, labels, *words):
    return eegemo.explain_scores(configured(x, labels, *words).replace(out=folder))


def named_in(texts):
    """Return the electrodes and the bands that these texts name."""
    return set(re.findall(rf"\b(?:{'|'.join(CHANNELS)}|\d+–\d+ Hz)\b", " ".join(texts)))


def said_of(facts):
    return [*facts.cautions, *facts.findings, *(recommendation(facts) or ())]


@pytest.fixture(scope="module")
def at_forehead(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forehead")
    return explained(folder, *study(microvolts=8, at="Fp1", band=(4.5, 7.5)))


def test_it_gives_the_audits_p_and_words_where_the_interval_includes_chance(tmp_path):
    experiment = configured(*study(microvolts=2), "explain.counts=[]")
    facts = eegemo.explain_scores(experiment.replace(out=tmp_path / "explain")).facts
    audit = eegemo.audit_leakage(experiment.replace(out=tmp_path / "audit")).results
    assert facts.ci95[0] < facts.chance
    assert facts.p_value == audit["p_value"] <= 0.05
    assert facts.permutation.scores == audit["permutation"]["scores"]
    assert not facts.at_chance and "beats chance" in facts.findings[0]
    assert audit["verdict"][0].startswith(facts.findings[0].removesuffix("."))


def test_at_chance_no_band_or_electrode_is_named_or_mapped(tmp_path):
    explanation = explained(tmp_path, *study())
    facts = explanation.facts
    assert "cannot be told from chance" in facts.cautions[0]
    assert not named_in(said_of(facts) + opening_sentences(explanation))
    assert facts.channels is None and main_picture(explanation) is None
    assert [picture.name for picture in explain_pictures(facts)["electrodes"]] == ["electrodes"]
    with pytest.raises(eegemo.UserError, match="other keys"):
        explained(tmp_path, *study(), "audit.permutations=199")


def test_only_what_is_shown_to_matter_is_named_or_advised(at_forehead):
    facts = at_forehead.facts
    assert len(facts.electrode_curve[0].channels) == 2 and facts.channels == ["Fp1"]
    assert named_in(said_of(facts)) == {"Fp1", "4–8 Hz"}
    assert named_in(opening_sentences(at_forehead)) == {"Fp1", "4–8 Hz"}
    assert main_picture(at_forehead).name == "electrode_maps"


@pytest.mark.parametrize(("count", "is_enough"), [(4, True), (1, False)])
def test_no_list_is_given_that_would_not_do(count, is_enough):
    selection = Selection(feature="de", is_enough=is_enough, orders={}, count=count)
    curve = ElectrodeCurve([], [], CHANNELS[:count], selection)
    assert electrodes_to_use(curve, ["Fp1"], None, None, None) is None


@pytest.mark.parametrize("kind", ["bands", "electrodes"])
def test_the_eyes_are_not_brought_up_for_a_place_that_is_not_shown_to_matter(at_forehead, kind):
    facts = at_forehead.facts
    assert "4–8 Hz at Fp1, where blinks" in facts.cautions[0]
    uncertain_rows = [row.replace(ci95=[-1, 9]) for row in facts.ranking(kind)]
    uncertain = with_sentences(facts.replace(**{kind: uncertain_rows}))
    assert not uncertain.cautions
    assert named_in(uncertain.findings) == ({"Fp1"} if kind == "bands" else {"4–8 Hz"})


def test_a_first_rank_that_is_too_uncertain_is_not_named(at_forehead):
    first, second, *others = at_forehead.facts.electrodes
    rows = [first.replace(ci95=[-1, 9]), second.replace(ci95=[0.01, 0.2]), *others]
    facts = with_sentences(at_forehead.facts.replace(electrodes=rows))
    assert named_in(said_of(facts)) == {second.name, "4–8 Hz"}


@pytest.mark.parametrize(("repair", "fault"), [("true", "interpolated"), ("false", "flat")])
def test_a_dead_electrode_is_never_said_to_matter_or_advised(tmp_path, repair, fault):
    x, labels = study(microvolts=8)
    x[labels == 1, CHANNELS.index("Cz")] = 0
    words = [f"preprocess.repair={repair}", "feature=log_covariance"]
    facts = explained(tmp_path, x, labels, *words).facts
    dead = facts.electrodes[-1]
    assert dead.name == "Cz" and dead.is_above_zero  # the model does score by it
    assert facts.cautions[0].startswith(f"Cz was {fault} in 50% of the windows")
    assert "more often in one class" in facts.cautions[0]
    assert "Cz" not in named_in(said_of(facts)[1:])
    assert ranking_rows(facts, "electrodes")[-1][0] == f"Cz ({fault})"
    assert all(order[-1] == "Cz" for order in facts.selection.orders.values())
    assert not np.array(facts.differences.certain)[..., CHANNELS.index("Cz")].any()
    assert not any("Cz" in (link.source, link.target) for link in facts.links[0].strongest)
    for picture in explain_pictures(facts)["differences"]:
        assert picture.caption.endswith(f"Not drawn: Cz ({fault}).")


def test_an_electrode_is_faulty_from_a_fifth_of_the_windows_on():
    x, labels = study()
    x[SUBJECTS == 0, CHANNELS.index("F3")] = 0
    x[SUBJECTS >= 4, CHANNELS.index("P4")] = 0
    (faulty,) = faulty_electrodes(configured(x, labels, "preprocess.repair=true").windows())
    assert (faulty.name, faulty.share, faulty.goes_with_class) == ("P4", 1 / 3, False)


def test_band_power_is_scipys_welch_whatever_the_feature(tmp_path):
    x, labels = study(microvolts=8)
    x[(SUBJECTS == 2) & (labels == 0), CHANNELS.index("C4")] = 0
    x[np.flatnonzero((SUBJECTS == 3) & (labels == 0))[0], CHANNELS.index("C4")] = 0
    words = ["feature=pcc", "preprocess.band=null", "explain.counts=[]"]
    explained(tmp_path / "plain", x, labels, *words)
    table = pd.read_csv(tmp_path / "plain/band_power.csv")
    assert len(table) == N_SUBJECTS * 2 * len(CHANNELS) * 2 and not table["interpolated"].any()

    for _, row in table.iterrows():
        is_wanted = (row["subject"] == SUBJECTS) & (labels == "ab".index(row["class"]))
        trials = x[is_wanted, CHANNELS.index(row["electrode"])]
        trials = trials[trials.any(axis=1)]
        assert row["n_windows"] == 2 * len(trials)
        if not len(trials):
            assert np.isnan(row["power_uv2"])
            continue
        hertz, densities = signal.welch(trials, RATE, nperseg=2 * RATE, noverlap=0)
        in_band = (row["low_hz"] <= hertz) & (hertz <= row["high_hz"])
        expected = np.trapezoid(densities.mean(axis=0)[in_band], hertz[in_band])
        assert row["power_uv2"] == pytest.approx(expected, rel=1e-4)

    explained(tmp_path / "repaired", x, labels, *words, "preprocess.repair=true")
    repaired = pd.read_csv(tmp_path / "repaired/band_power.csv").query("interpolated")
    columns = ["subject", "class", "electrode", "interpolated_share", "n_windows"]
    rows = repaired[columns].drop_duplicates().to_numpy().tolist()
    assert rows == [[2, "a", "C4", 1, 8], [3, "a", "C4", 0.25, 8]]


def test_the_page_says_why_ready_made_features_have_no_band_power(tmp_path):
    _, labels = study()
    values = np.random.default_rng(0).normal(size=(len(labels), 5))
    data = eegemo.Trials.from_features(values, labels, subject=SUBJECTS, trial=range(len(labels)))
    experiment = eegemo.configure(*RUN_KEYS, f"out={tmp_path}", data=data)
    eegemo.explain_scores(experiment)
    assert not (tmp_path / "band_power.csv").exists()
    assert "come without a signal" in (tmp_path / "report.html").read_text("utf-8")


def test_every_command_that_is_advised_runs(cli, tmp_path):
    x, labels = study(microvolts=8)
    for number, (trial, label, subject) in enumerate(zip(x, labels, SUBJECTS, strict=True)):
        file = tmp_path / "study" / "ab"[label] / f"{subject}_{number % N_TRIALS + 1}.csv"
        file.parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame(trial.T, columns=CHANNELS).to_csv(file, index=False, float_format="%.2f")
    words = ["dataset=folder", "dataset.root=study", f"dataset.sfreq={RATE}", *KEYS]
    words += ["dataset.pattern='{label}/{subject}_{trial}.csv'", "channels=[C3,C4,P3]"]
    words += ["explain.retrain=false", "audit.retrain=false"]
    shown = cli("explain", *words, "out=first").ok()
    assert "not used" not in shown.err

    lines = COMMAND_IN_TEXT.findall(shown.out)
    page = html.unescape((tmp_path / "first/report.html").read_text("utf-8"))
    assert set(re.findall('<code class="command">(.*?)</code>', page)) == set(lines)
    commands = [shlex.split(line.removeprefix("python -m eegemo.")) for line in lines]
    changes = [(name, *set(keys).difference(words)) for name, *keys in commands]
    assert changes == [
        ("explain", "audit.retrain=true"),
        ("explain", "explain.retrain=true"),
        ("train", "channels=[P3]"),
        ("audit",),
    ]
    for command in commands:
        assert "not used" not in cli(*command, "report=false").ok().err
