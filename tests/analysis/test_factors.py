"""Holding a factor fixed, naming a confound, and the words for both."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import eegemo
from benchmarks import misleading_studies as designs
from benchmarks import random_studies
from benchmarks.null_studies import configured, judge, score_and_test
from eegemo.analysis.factors import holding
from eegemo.analysis.factors.judging import confounds_among, judge_factors
from eegemo.analysis.factors.known import column_factor, known_factors
from eegemo.analysis.factors.results import FactorResult, HeldFixed
from eegemo.analysis.factors.scoring import ScoredView, score_factors, score_views
from eegemo.data.windows import Windows
from eegemo.experiment.planning import plan_run
from eegemo.reporting.factor_wording import factor_sentences
from tests.support.windows import make_table, vector_layout

pytestmark = pytest.mark.filterwarnings("ignore::eegemo.DataWarning")


def planned_of(table, x=None, split="split=kfold_people"):
    x = np.zeros((len(table), 1)) if x is None else x
    classes = tuple("abc"[: table["label"].max() + 1])
    windows = Windows(x.astype(np.float32), table, vector_layout(x.shape[1]), classes)
    return plan_run(configured(f"model=ridge {split}"), windows)


def blurred(rng, values, share):
    """Two-valued numbers, of which this share is turned over."""
    return np.asarray(values) ^ (rng.random(len(values)) < share)


def held(planned, predicted, *factors):
    views = [ScoredView(factor.views[0], np.zeros(1)) for factor in factors]
    return holding.Answers(planned, predicted, 1 / len(planned.windows.classes)).hold(views)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_share_is_that_of_a_plain_regression(n_classes):
    rng = np.random.default_rng(0)
    table = make_table(people=8, sessions=1, trials=18, windows=1, classes=n_classes)
    labels = table["label"].to_numpy()
    site = np.where(rng.random(len(table)) < 0.4, labels, rng.integers(4, size=len(table)))
    predicted = np.where(rng.random(len(table)) < 0.5, site % n_classes, labels)
    found = held(
        planned_of(table), predicted, column_factor("site", pd.Series(site.astype(str)), table)
    )

    def covariance(*columns):
        design = pd.get_dummies(pd.DataFrame(dict(enumerate(columns))).astype(str), dtype=float)
        both = np.hstack([np.eye(n_classes)[labels], np.eye(n_classes)[predicted]])
        left = both - design.to_numpy() @ np.linalg.lstsq(design, both)[0]
        return np.sum(left[:, :n_classes] * left[:, n_classes:])

    share = 1 - covariance(table["subject"], site) / covariance(table["subject"])
    lead = np.mean(predicted == labels) - 1 / n_classes
    assert found.share == pytest.approx(share, abs=1e-6) and 0.1 < share < 0.9
    assert found.score == pytest.approx(1 / n_classes + (1 - share) * lead, abs=1e-6)


def judged_column(table, values, predicted):
    factor = column_factor("column", pd.Series(values), table)
    return judge_factors(planned_of(table), [factor], np.asarray(predicted), 0.5, 0.01)


@pytest.mark.parametrize(
    "written",
    [
        lambda moment: f"{moment:%H:%M:%S}",
        lambda moment: f"{moment:%I:%M:%S %p}",
        lambda moment: f"{moment:%Y-%m-%d %H:%M:%S}",
        lambda moment: f"{moment:%d/%m/%Y %H:%M}",
        lambda moment: "?" if moment.second < 2 else f"{moment.hour + moment.minute / 60}",
    ],
)
def test_the_time_of_day_is_a_trend_however_it_is_written(written):
    rng = np.random.default_rng(0)
    table = make_table(people=10, sessions=1, trials=20, windows=1)
    is_late = blurred(rng, table["label"], 0.15)
    hours = 24 * rng.integers(300, size=len(table)) + 6 + 6 * is_late + 6 * rng.random(len(table))
    moments = pd.Timestamp("2026-01-01") + pd.to_timedelta(hours, unit="h")
    found = judged_column(table, [written(moment) for moment in moments], is_late)["column"]
    assert found.is_confound and found.score > 0.75


def test_names_that_few_trials_share_are_said_to_be_unchecked():
    table = make_table(people=10, sessions=1, trials=20, windows=5)
    notes = "note " + table["subject"].astype(str) + "-" + (table["trial"] // 2).astype(str)
    (sentence,) = factor_sentences(judged_column(table, notes, table["label"]))
    assert "could not be checked: too few trials share a value" in sentence


def test_empty_cells_do_not_clear_a_confound():
    rng = np.random.default_rng(0)
    table = make_table(people=20, sessions=1, trials=20, windows=1)
    room = blurred(rng, table["label"], 0.15)
    is_recorded = pd.factorize(table["subject"])[0] < 8
    found = judged_column(table, np.where(is_recorded, np.array(["a", "b"])[room], None), room)
    assert found["column"].is_confound
    assert found["column"].held_fixed.share == pytest.approx(1, abs=1e-6)
    assert "the 40% of the windows for which it is known" in factor_sentences(found, 0.85)[0]


def test_with_equal_clusters_the_test_is_students():
    slopes = np.random.default_rng(0).normal(0.5, 1, 12)
    p_value = holding._clustered_p_value(slopes, np.ones(12), np.arange(12), allowance=1)
    assert p_value == pytest.approx(stats.ttest_1samp(slopes, 0, alternative="greater").pvalue)


@pytest.mark.slow
@pytest.mark.parametrize(("knows_class", "fewest", "most"), [(False, 0, 9), (True, 95, 100)])
def test_answers_beat_chance_with_a_factor_held_only_if_they_know_more(knows_class, fewest, most):
    rng = np.random.default_rng(1)
    table = make_table(people=12, sessions=1, trials=20, windows=1)
    planned = planned_of(table)
    n_beating = 0
    for _ in range(100):
        site = blurred(rng, table["label"], 0.25)
        predicted = blurred(rng, table["label"] if knows_class else site, 0.2)
        found = held(planned, predicted, column_factor("site", pd.Series(site.astype(str)), table))
        n_beating += found.p_value <= 0.05
    assert fewest <= n_beating <= most


@pytest.mark.slow
def test_many_unrelated_factors_seldom_go_with_the_class():
    rng = np.random.default_rng(2)
    table = make_table(people=6, sessions=1, trials=16, windows=1)
    planned = planned_of(table, split="split=kfold_people split.folds=2")
    n_singly = n_with_allowance = 0
    for _ in range(20):
        columns = rng.integers(3, size=(15, len(table))).astype(str)
        factors = [
            column_factor(str(n), pd.Series(values), table) for n, values in enumerate(columns)
        ]
        results = score_factors(planned, factors).values()
        n_singly += any(result.p_value <= 0.05 for result in results)
        n_with_allowance += any(result.goes_with_class for result in results)
    assert n_with_allowance <= 3 and n_singly >= 7


def test_factors_that_each_explain_a_part_are_confounds_together():
    rng = np.random.default_rng(3)
    table = make_table(people=30, sessions=1, trials=40, windows=1)
    columns = {name: blurred(rng, table["label"], 0.35) for name in "abcde"}
    factors = [
        column_factor(name, pd.Series(each.astype(str)), table) for name, each in columns.items()
    ]
    majority = (sum(columns.values()) > 2).astype(int)
    results = judge_factors(planned_of(table), factors, majority, 0.5, p_value=0.001)
    assert confounds_among(results) == list("abcde")
    assert all(each.only_jointly and each.held_fixed.share < 0.5 for each in results.values())


def test_a_factor_that_cannot_account_for_the_score_is_mentioned_and_no_confound():
    rng = np.random.default_rng(4)
    table = make_table(people=12, sessions=1, trials=30, windows=1)
    site = column_factor("site", pd.Series(blurred(rng, table["label"], 0.3).astype(str)), table)
    predicted = blurred(rng, table["label"], 0.2)
    results = judge_factors(planned_of(table), [site], predicted, 0.5, p_value=0.001)
    assert results["site"].goes_with_class and not confounds_among(results)
    (sentence,) = factor_sentences(results, 0.8)
    assert sentence.startswith("The column “site” alone scores") and "no confound" in sentence


@pytest.mark.slow
@pytest.mark.parametrize(
    ("order", "source", "expected"),
    [
        ("alternating", "class", []),
        ("alternating", "position", ["order"]),
        ("blocks", "class", ["order"]),  # One block of each class could always be drift.
        ("blocks", "drift", ["order"]),
    ],
)
def test_one_order_for_everyone_is_a_confound_unless_its_repeats_rule_it_out(
    order, source, expected
):
    rng = np.random.default_rng(5)
    table = make_table(people=12, sessions=1, trials=12, windows=1)
    place = table["trial"].to_numpy() - 1
    labels = place % 2 if order == "alternating" else place // 6
    table = table.assign(position=place, label=labels, stimulus=None)
    traces = {
        "class": np.outer(labels, np.ones(16)),
        "position": designs.offsets(rng, place),
        "drift": np.outer(place / 3, np.ones(16)),
    }
    planned = planned_of(table, traces[source] + rng.normal(size=(len(table), 16)))
    score, predicted, p_value = score_and_test(planned, stop_early=True)
    assert score.mean > 0.75
    assert judge(planned, predicted, p_value) == expected


def test_a_factor_is_scored_on_each_subjects_own_trials_only_where_the_model_has_them():
    table = make_table(people=6, sessions=1, trials=20, windows=1)
    hand = (table["label"] + table["subject"].astype(int)) % 2  # Half answer the other way round.
    table = table.assign(**{"factor:hand": hand.astype(str)})
    (factor,) = [each for each in known_factors(table) if each.name == "hand"]
    assert score_factors(planned_of(table, split="split=kfold_pooled"), [factor])["hand"].score == 1
    assert not score_views(planned_of(table), [factor])["hand"].predicting


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "expected"),
    [
        (designs.raters_agree_in_part, ["stimulus"]),
        (designs.ratings_sink, ["order"]),
        (designs.a_better_and_a_worse_day, ["session"]),
        (designs.one_class_lasts_longer, ["length + onset"]),
        (designs.two_days_of_each_class, ["session"]),
        (designs.subjects_entered_twice, ["at chance"]),
        (designs.rows_as_trials, ["leaky"]),
        (designs.alternating_with_an_effect, ["cleared"]),
    ],
)
def test_the_designs_that_misled_are_judged_rightly(design, expected):
    assert designs.outcome_of(*design(0), seed=0)[1] in expected


def test_a_loose_electrode_is_not_taken_for_the_brain(real_data, tmp_path):
    trials, keys = designs.a_loose_electrode(0, real_data / "eegmat")
    words = [keys, "audit.permutations=19", "report=false", f"out={tmp_path}"]
    found = eegemo.audit_leakage(eegemo.configure(*words, data=trials)).results
    assert found["sound_split"] > 0.75 and "quality" in found["confounds"]
    assert "the signal's quality" in found["verdict"][0]
    assert "in the brain" not in " ".join(found["verdict"]).replace("in the brain beyond", "")


def test_another_sites_set_up_is_not_taken_for_the_brain(real_data, tmp_path):
    _, keys = designs.patients_from_another_site(0, real_data / "eegmat", tmp_path)
    words = [*keys.split(), "dataset.factors=[site]", "audit.permutations=39"]
    audit = eegemo.audit_leakage(eegemo.configure(*words, "report=false", f"out={tmp_path / 'a'}"))
    stored = json.loads((audit.folder / "audit.json").read_text("utf-8"))
    assert {"setup", "site"} <= set(stored["confounds"])
    assert stored["factors"]["site"]["score"] == 1 and stored["factors"]["site"]["p_value"] < 0.01
    assert stored["factors"]["setup"]["aspects"] == ["rate", "reference"]
    assert "both in the brain" not in " ".join(stored["verdict"])


@pytest.mark.slow
def test_a_few_random_designs_are_judged_rightly():
    nothing = [random_studies.outcome_of("nothing", seed)["outcome"] for seed in range(8)]
    assert "cleared" not in nothing and "confound" in nothing
    assert random_studies.outcome_of("sound", 0)["outcome"] == "cleared"


def test_the_eyes_get_the_words_of_any_other_factor_and_a_lower_p_never_says_less():
    def words(name, p_value):
        result = FactorResult(score=0.54, p_value=p_value, goes_with_class=p_value < 0.01)
        return factor_sentences({name: result, "site": FactorResult(score=0.5, p_value=1)})[0]

    for p_value in (0.002, 0.032, 0.042, 0.3):
        as_eyes = words("eyes", p_value).lower().replace("eye activity", "the stimulus")
        assert as_eyes == words("stimulus", p_value).lower()
    assert "luck can give" in words("eyes", 0.032) and "luck can give" in words("eyes", 0.042)
    assert "goes with the class" in words("eyes", 0.002) and "no sign" in words("eyes", 0.3)


@pytest.mark.parametrize(
    ("share", "p_value", "words"),
    [
        (1.0, None, "could explain all of the model's 80.0%"),
        (0.9, 0.3, "53.0% is left of the model's 80.0%, which cannot be told from chance"),
        (0.7, 0.01, "still beats chance (p = 0.01), but it could explain most of the lead (70%)"),
    ],
)
def test_a_confound_says_how_much_it_could_explain(share, p_value, words):
    fixed = HeldFixed(share=share, score=0.8 - 0.3 * share, p_value=p_value)
    result = FactorResult(
        score=0.7, p_value=0.002, goes_with_class=True, held_fixed=fixed, is_confound=True
    )
    assert words in factor_sentences({"eyes": result}, 0.8)[0]
