"""`dataset=table`, with the kinds `shuffled-feature-table` and `band-power-export`."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import eegemo
from eegemo.analysis.factors.known import known_factors
from eegemo.datasets.feature_table import files
from eegemo.datasets.feature_table.electrodes import arrange
from eegemo.datasets.feature_table.recognition import holds_features
from eegemo.io.text import large_table
from eegemo.splits.design import Design

pytestmark = pytest.mark.filterwarnings("ignore::eegemo.DataWarning")

CHANNELS = ["AF3", "Pz", "O2"]
POWERS = [f"POW.{channel}.{band}" for channel in CHANNELS for band in ("Theta", "BetaL")]
FACTS = ["subject", "session", "trial", "start", "label", "stimulus"]


def study(n_subjects=3, n_trials=6, n_windows=10):
    """Band powers in which only low beta at Pz goes with the class."""
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product(
        [[f"{n:02}" for n in range(1, n_subjects + 1)], range(1, n_trials + 1), range(n_windows)],
        names=["Subject ID", "TRIAL", "window"],
    )
    table = index.to_frame(index=False)
    table["Label"] = np.where(table["TRIAL"] % 2, "calm", "fear")
    table[POWERS] = rng.normal(size=(len(table), len(POWERS))).round(4)
    table["POW.Pz.BetaL"] = (table["POW.Pz.BetaL"] + 4 * (table["TRIAL"] % 2)).round(4)
    return table


def windows_of(root, *words):
    return eegemo.configure("dataset=table", f"dataset.root={root}", *words).windows()


@pytest.fixture
def read(tmp_path):
    """Saves a table as CSV, and returns its windows."""

    def read(table, *words, **options):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        table.to_csv(path, **{"index": False, **options})
        return windows_of(path, *words)

    return read


def assert_same(windows, other):
    np.testing.assert_array_equal(windows.x, other.x)
    pd.testing.assert_frame_equal(windows.table[FACTS], other.table[FACTS])
    assert (windows.layout, windows.classes) == (other.layout, other.classes)


def names_in_account(windows, kind, used, reason=""):
    entries = [entry for entry in windows.account if (entry["kind"], entry["used"]) == (kind, used)]
    return {name for entry in entries if reason in entry["reason"] for name in entry["names"]}


def test_a_table_gives_the_trials_of_from_features(read):
    table = study().assign(Session="b", Video=lambda table: "clip" + table["TRIAL"].astype(str))
    trials = eegemo.Trials.from_features(
        table[POWERS].to_numpy().reshape(-1, 3, 2).mT,
        table["Label"],
        subject=table["Subject ID"],
        session=table["Session"],
        trial=table["TRIAL"],
        stimulus=table["Video"],
        channels=CHANNELS,
        bands=["theta", "low_beta"],
    )
    expected = eegemo.configure("model=ridge", data=trials).windows()
    windows = read(table)
    assert_same(windows, expected)
    assert windows.digest() == expected.digest()


@pytest.mark.parametrize(
    "clock",
    [
        lambda seconds: 1.7e9 + seconds,
        lambda seconds: 1.7e12 + 1000 * seconds,
        lambda seconds: pd.Timestamp("2024-01-01 00:00:39") + pd.to_timedelta(seconds, "s"),
        lambda seconds: pd.to_datetime(70 + seconds, unit="s").dt.strftime("%d.%m.%Y %H:%M:%S.%f"),
    ],
)
def test_times_order_the_rows_and_the_trials(read, clock):
    table = study()
    table["TimeStamp"] = clock(-20 * table["TRIAL"] + table.pop("window") / 4)
    windows = read(table.sample(frac=1, random_state=0))
    assert windows.digest() == read(table).digest()
    np.testing.assert_allclose(windows.x[:, 0], table[POWERS[0]], rtol=1e-6)
    assert windows.table["start"][:3].tolist() == [0, 0.25, 0.5]
    assert windows.trials()["position"][:6].tolist() == [6, 5, 4, 3, 2, 1]


def test_the_order_of_subjects_and_of_named_trials_changes_nothing(read):
    table = study().drop(columns="window")
    table["TRIAL"] = "take " + table["TRIAL"].astype(str)
    backwards = table.sort_values(["TRIAL", "Subject ID"], ascending=False, kind="stable")
    assert read(backwards).digest() == read(table).digest()


def test_other_spellings_of_the_file_give_the_same_windows(read, tmp_path):
    table = study(n_subjects=2, n_trials=4, n_windows=3)
    expected = read(table)
    assert_same(read(table.sample(frac=1, random_state=0), sep=";", decimal=","), expected)
    assert_same(read(table, sep="\t", encoding="utf-16", index=True), expected)
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"notes": ["none"]}).to_excel(book, sheet_name="about")
        for subject, rows in table.groupby("Subject ID"):
            rows.to_excel(book, sheet_name=subject, startrow=2, index=False)
    assert_same(windows_of(tmp_path / "book.xlsx"), expected)
    halves = [
        rows.to_csv(index=False, lineterminator="\n") for _, rows in table.groupby("Subject ID")
    ]
    (tmp_path / "joined.csv").write_text("Study of 2024\n\n" + "\n".join(halves))
    assert_same(windows_of(tmp_path / "joined.csv"), expected)


def test_a_class_is_one_in_any_letter_case_or_form_of_its_accents(read):
    table = study().replace({"calm": "détente"})
    table.loc[:1, "Label"] = ["DÉTENTE", "de\u0301tente\u200b"]
    assert read(table).classes == ("détente", "fear")


def test_a_table_is_read_alike_in_many_chunks(read, monkeypatch):
    table = study().astype({POWERS[0]: object})
    table.loc[100, POWERS[0]] = "NA"
    expected = read(table)
    monkeypatch.setattr(large_table, "_CHUNK_CELLS", 70)
    windows = read(table)
    assert_same(windows, expected)
    assert names_in_account(windows, "row", used=False) == {"102"}


def test_a_file_for_each_person_or_each_trial(read, tmp_path):
    table = study()
    expected = read(table)
    for folder in ("people", "takes"):
        (tmp_path / folder).mkdir()
    for subject, rows in table.groupby("Subject ID"):
        rows.iloc[:, 1:].to_csv(tmp_path / f"people/{subject}.csv", index=False)
        for (trial, label), take in rows.groupby(["TRIAL", "Label"]):
            take[POWERS].to_csv(tmp_path / f"takes/{subject}_{label}_{trial}.csv", index=False)
    with pytest.warns(eegemo.DataWarning, match="each table is taken for one"):
        assert_same(windows_of(tmp_path / "people"), expected)
    assert_same(windows_of(tmp_path / "people/*.csv"), expected)
    pattern = "dataset.pattern={subject}_{label}_{trial}.csv"
    assert_same(windows_of(tmp_path / "takes", pattern), expected)

    table.iloc[:60, 1:-1].to_csv(tmp_path / "people/01.csv", index=False)
    with pytest.raises(eegemo.UserError, match=r"01\.csv has no column POW\.O2\.BetaL"):
        windows_of(tmp_path / "people")


def test_no_index_time_rating_or_marker_becomes_a_feature(read):
    table = study()
    rng = np.random.default_rng(1)
    by_name = ["Valence", "CQ.AF3", "HSI_TP9", "MarkerValueInt", "RAW_AF7", "EEG.Pz", "Gyro_X"]
    others = {name: rng.normal(size=len(table)) for name in by_name}
    others["zeile"] = np.arange(len(table))
    others["zeit"] = table["window"] * 0.125
    others["uhr"] = 1.7e9 + rng.uniform(0, 1e5, len(table))
    others["gefallen"] = table["TRIAL"] * 1.37
    others["taste"] = rng.integers(0, 4, len(table))
    others["notiz"] = "fine"
    windows = read(table.assign(**others))
    assert_same(windows, read(table))
    assert names_in_account(windows, "column", used=False) == set(others)
    assert names_in_account(windows, "column", True, "as features") == set(POWERS)


def test_keys_overrule_what_a_column_is_taken_for(read):
    table = study().rename(columns={"Subject ID": "Wer"})
    table["taste"] = np.random.default_rng(1).integers(0, 4, len(table))
    with pytest.warns(eegemo.DataWarning, match=r"dataset.ignore=\[taste\]"):
        windows = read(
            table, "dataset.columns={wer:subject,taste:feature}", "dataset.ignore=*.theta"
        )
    assert windows.table["subject"].unique().tolist() == ["01", "02", "03"]
    np.testing.assert_allclose(windows.x, table[[*POWERS[1::2], "taste"]], rtol=1e-6)
    with pytest.raises(eegemo.UserError, match=r"no column tast\. Did you mean taste"):
        read(table, "dataset.ignore=tast")


def test_a_further_column_is_a_factor(read):
    table = study().assign(Room=lambda table: table["TRIAL"] / 10)
    windows = read(table, "dataset.factors=[room]")
    assert windows.trials().filter(like="room").iloc[:2, 0].tolist() == [0.1, 0.2]
    with pytest.raises(eegemo.UserError, match="differs between the rows of one trial"):
        read(table, f"dataset.factors=[{POWERS[0]}]")


def test_rows_with_gaps_are_left_out_and_named(read):
    table = study().assign(sparse=np.nan)
    table.loc[:5, "sparse"] = np.arange(6) ** 0.5
    table.loc[3, POWERS[0]] = np.nan
    table.loc[4, POWERS[1]] = -np.inf
    table.loc[20, "Label"] = None
    with pytest.warns(eegemo.DataWarning, match="leaves out 2 of 179 rows"):
        windows = read(table)
    np.testing.assert_array_equal(windows.x, read(study().drop([3, 4, 20])).x)
    assert names_in_account(windows, "row", used=False) == {"5-6", "22"}
    assert names_in_account(windows, "column", used=False) == {"sparse"}


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        (POWERS[2], "1.2.3", r"line 9: POW.Pz.Theta holds '1.2.3'"),
        ("Subject ID", "", "line 9 has no Subject ID"),
        ("Label", "joy", "Label is calm at .*line 8, but joy at .*line 9"),
        (POWERS[2], "1,5", "line 9: there are more cells"),
        (POWERS[2], "1,5,5,5", "line 9: there are more cells"),
    ],
)
def test_a_faulty_cell_is_refused_with_its_line(tmp_path, column, cell, message):
    table = study().astype(object)
    table.loc[7, column] = cell
    text = table.to_csv(index=False, lineterminator="\n")
    (tmp_path / "a.csv").write_text(text.replace('"', ""))
    with pytest.raises(eegemo.UserError, match=message):
        windows_of(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["dataset.target=arousal"], "low low low low low high"),
        (["dataset.target=arousal", "dataset.threshold=2"], "low low high high high high"),
        (["dataset.target=arousal", "dataset.threshold=median"], "low low low high high high"),
        (["dataset.target=quadrant"], "HVLA LVLA LVLA LVLA LVLA LVHA"),
        (["dataset.target=arousal", "dataset.class_map={1:a,2:b,4:a}"], "a b a"),
        (["dataset.target=class"], "9 10 9 10 9 10"),
    ],
)
def test_ratings_are_cut_and_codes_are_classes(read, words, expected):
    table = study(n_subjects=1)
    table = table.assign(Arousal=table["TRIAL"], Valence=7 - table["TRIAL"])
    table["Class"] = 10 - table["TRIAL"] % 2
    windows = read(table, *words)
    assert [windows.classes[label] for label in windows.trials()["label"]] == expected.split()


def test_labels_can_be_joined_to_a_table_that_has_none(read, tmp_path):
    table = study()
    labels = table[["TRIAL", "Label"]].drop_duplicates()
    labels.to_csv(tmp_path / "labels.csv", index=False)
    joined = read(table.drop(columns="Label"), f"dataset.labels={tmp_path / 'labels.csv'}")
    assert_same(joined, read(table))


@pytest.mark.parametrize(
    ("names", "channels", "planes"),
    [
        ("Delta_TP9 Delta_AF7 Alpha_TP9 Alpha_AF7", "TP9 AF7", "delta alpha"),
        ("FP1_alpha FP1_Low_beta T3_alpha T3_Low_beta", "Fp1 T7", "alpha low_beta"),
        ("FCzAlpha1 FCzAlpha2 O1Alpha1 O1Alpha2", "FCz O1", "low_alpha high_alpha"),
        ("F3_mean F3_std Cz_mean Cz_std", "F3 Cz", "mean std"),
        ("F3_alpha F3_beta F4_alpha", "", ""),
        ("F3_F4_alpha F7_F8_alpha", "", ""),
        ("f1 f2 f3", "", ""),
    ],
)
def test_electrodes_and_bands_are_found_in_names(names, channels, planes):
    features = arrange(names.split())
    assert (list(features.channels), list(features.planes)) == (channels.split(), planes.split())


def test_without_trials_no_sound_split_divides_a_subject(tmp_path):
    table = study().drop(columns=["TRIAL", "window", "Label"])
    table["valence"] = np.random.default_rng(0).uniform(1, 9, len(table))  # a trial for each row
    table.to_csv(tmp_path / "a.csv", index=False)
    words = ["dataset=table", f"dataset.root={tmp_path / 'a.csv'}"]
    assert eegemo.configure(*words).split.unit == "subject"
    by_trial = eegemo.configure(*words, "split.unit=trial")
    with pytest.raises(eegemo.UserError, match="needs a column trial"):
        by_trial.plan(by_trial.windows().table)


def test_rows_that_only_share_a_class_have_no_length_or_onset(read):
    table = study(n_trials=5).drop(columns=["TRIAL", "window"])
    windows = read(table.rename(columns={"Label": "Emotion Label"}), "dataset.exclude=[2]")
    assert "length" not in Design(windows.table).factors
    known = {factor.name for factor in known_factors(windows.table) if factor.views}
    assert known == {"session"}
    assert names_in_account(windows, "row", used=False) == {"52-101"}
    assert not names_in_account(windows, "file", used=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("uvwxzq", "feature 1 is u, and this table's is q"),
        (POWERS, "band 1 is theta, and this table's is low_beta"),
    ],
)
def test_a_run_on_several_files_is_checked_and_its_model_wants_the_same_columns(
    cli, names, message
):
    table = study().rename(columns=dict(zip(POWERS, names, strict=True)))
    for subject, rows in table.groupby("Subject ID"):
        rows.to_csv(f"p{subject}.csv", index=False)
    words = ["dataset=table", "report=false"]
    cli("train", *words, "dataset.root=p*.csv", "dataset.exclude=[3]", "save=final", "out=run")
    cli("check", "run", "report=false")
    assert Path("run/check/trials.csv").exists()
    assert "Accuracy" in cli("score", "run", *words, "dataset.root=p03.csv").out
    pd.read_csv("p03.csv").iloc[:, ::-1].to_csv("backwards.csv", index=False)
    refusal = cli("score", "run", *words, "dataset.root=backwards.csv").err
    assert message in refusal


def printed_command(output):
    return shlex.split(output.strip().splitlines()[-1])[1:]


def results_in(folder):
    return json.loads(Path(folder, "results.json").read_text())


@pytest.mark.slow
def test_shuffled_feature_table_is_leaky_until_it_names_its_recordings(cli):
    rng = np.random.default_rng(0)
    recording = rng.permutation(np.repeat(np.arange(60), 6))
    values = rng.normal(0, 3, (60, 8))[recording] + rng.normal(0, 0.3, (360, 8))
    table = pd.DataFrame(values, columns=["# mean_0_a", *(f"fft_{n}_b" for n in range(7))])
    table["label"] = np.array(["NEGATIVE", "NEUTRAL", "POSITIVE"])[recording % 3]
    table.to_csv("features.csv", index=False)
    command = [*printed_command(cli("info", "features.csv").out), "model=knn", "report=false"]

    shuffled = cli(*command, "out=rows")
    assert results_in("rows")["leaky"]
    assert results_in("rows")["metrics"]["accuracy"]["mean"] > 0.9
    assert "needs a column trial" in shuffled.out
    assert "8 columns of features.csv as features" in shuffled.out
    assert "Only one trial" not in shuffled.err
    assert "needs a column trial" in cli("audit", "rows").err

    table.assign(trial=recording).to_csv("features.csv", index=False)
    cli(*command, "out=trials")
    assert not results_in("trials")["leaky"]
    assert results_in("trials")["metrics"]["accuracy"]["mean"] < 0.5


@pytest.mark.slow
def test_band_power_export_is_recognised_trained_on_and_explained(cli, monkeypatch):
    table = study()
    export = table[POWERS].assign(Timestamp=1.6e9 + table.index / 8)
    export.to_csv("p1.bp.csv", index=False)
    shown = cli("info", "p1.bp.csv").out
    assert "a table of features" in shown
    assert "has no column named label" in shown

    export.join(table[["Subject ID", "TRIAL", "Label"]]).to_csv("p1.bp.csv", index=False)
    parsed = []
    parse = files.read_large_table
    monkeypatch.setattr(files, "read_large_table", lambda *given: parsed.append(1) or parse(*given))
    cli(*printed_command(shown), "experiment=recommended", "report=false", "out=run")
    explained = cli("explain", "run", "report=false", "audit.permutations=99").out
    assert "Pz ranks first" in explained
    assert "12–16 Hz ranks first" in explained
    assert len(parsed) == 1


@pytest.mark.parametrize(
    ("header", "step", "expected"),
    [
        ("TimeStamp,Delta_TP9,Alpha_TP9,RAW_TP9", 1000, True),
        ("TimeStamp,Delta_TP9,Alpha_TP9,RAW_TP9", 4, False),
        ("time,Fp1,Cz,O1,label", 4, False),
        ("time,ch1,ch2,ch3,label", 4, False),
        ("time,subject,valence,arousal,dominance,liking", 1000, False),
        ("onset,duration,label,q1,q2,q3", 1000, False),
        ("onset,label,q1,q2,q3", 1000, True),
    ],
)
def test_recordings_and_ratings_are_not_taken_for_features(tmp_path, header, step, expected):
    lines = [f"12:00:{row * step / 1000:06.3f}" + ",1.5" * header.count(",") for row in range(20)]
    (tmp_path / "a.csv").write_text("\n".join([header, *lines]))
    assert holds_features(tmp_path / "a.csv") == expected
