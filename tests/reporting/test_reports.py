import csv
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from sklearn.metrics import roc_auc_score

import eegemo
from eegemo import DataWarning
from eegemo.analysis.comparison import compare
from eegemo.evaluation.overview import Overview
from eegemo.reporting.feature_figures import class_means, embedding
from eegemo.reporting.figures import scalp_painter
from eegemo.reporting.latex_text import escape
from eegemo.reporting.score_figures import curves, reliability, roc
from tests.support.commands import QUICK, ROOT, SMALL_DATA, TINY_NETWORK, balanced, evaluate
from tests.support.recordings import csv_lines, write_lines


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for key, value in attributes if key == "src"]

    def handle_data(self, data):
        self.text += data


def svg_text(path):
    return " ".join(ElementTree.parse(path).getroot().itertext())


@pytest.mark.parametrize("feature", [pytest.param("plv", marks=pytest.mark.slow), "de"])
def test_a_report_is_self_contained_and_every_figure_is_marked(tmp_path, feature):
    words = [*SMALL_DATA, *TINY_NETWORK, f"feature={feature}", "split.unit=window"]
    run = evaluate(tmp_path, *words)
    page, figures = Page(tmp_path / "report.html"), sorted(tmp_path.glob("figures/*.svg"))
    names = ["class_means", "confusion", "curves", "per_class", "per_person"]
    assert [path.stem for path in figures] == [*names, "reliability", "roc", "tsne"]
    assert [source[:18] for source in page.sources] == ["data:image/svg+xml"] * 8
    assert all("SIMULATED · LEAKY" in svg_text(path) for path in figures)
    assert " ".join(["python -m eegemo.train", *words]) in page.text
    assert f"{100 * balanced(run):.1f}" in page.text and "Leaky." in page.text
    assert (tmp_path / "methods.txt").read_text("utf-8").strip() in page.text
    assert "@article{zhang2025," in (tmp_path / "references.bib").read_text("utf-8")


def answering(labels, p_positive, subjects="01"):
    """A stored run, with these test windows in place of its own."""
    run = eegemo.load_run(ROOT / "tests/fixtures/format_2/run")
    names = np.array(["negative", "positive"])
    table = pd.DataFrame({"subject": subjects, "label": names[labels], "p_positive": p_positive})
    table["p_negative"], table["predicted"] = 1 - p_positive, names[1 * (p_positive > 0.5)]
    return replace(run, predictions=table)


def test_the_roc_figure_is_the_mean_over_subjects_and_not_the_pool():
    rng = np.random.default_rng(0)
    labels, second = rng.integers(0, 2, 200), np.arange(200) >= 100
    p = 0.3 * rng.random(200) + 0.15 * labels + 0.5 * second
    (axes,) = roc(answering(labels, p, np.where(second, "02", "01"))).figure.axes
    expected = np.mean([roc_auc_score(labels[own], p[own]) for own in (second, ~second)])
    (mean,) = (line for line in axes.lines if "AUC" in line.get_label())
    assert mean.get_label() == f"positive, AUC {expected:.2f}"
    assert np.trapezoid(mean.get_ydata(), mean.get_xdata()) == pytest.approx(expected, abs=0.01)
    assert expected > roc_auc_score(labels, p) + 0.1


def test_the_reliability_figure_shows_an_overconfident_model():
    labels = np.array([1] * 64 + [0] * 36 + [0] * 13 + [1] * 7)
    picture = reliability(answering(labels, np.repeat([0.95, 0.35], [100, 20])))
    np.testing.assert_allclose(
        picture.figure.axes[0].lines[1].get_xydata(), [[0.65, 0.65], [0.95, 0.64]]
    )
    assert "Of the 100 that were given over 90%, 64% were right." in picture.caption


def test_the_tsne_names_its_subjects_in_natural_order_also_for_an_older_run():
    run = eegemo.load_run(ROOT / "tests/fixtures/format_2/run")
    stored = Overview.load(run)
    renamed = replace(stored, subjects=("s10", "s2"))
    for overview, shown in [(stored, ["01", "02"]), (renamed, ["s2", "s10"])]:
        (picture,) = embedding(run, overview)
        assert [text.get_text() for text in picture.figure.axes[1].get_legend().texts] == shown


def test_test_curves_are_drawn_only_where_recorded_and_for_display():
    run = eegemo.load_run(ROOT / "tests/fixtures/format_1/run")
    tested = replace(run, curves=run.curves.assign(test_loss=0.9, test_accuracy=0.25))
    plain, shown = curves(run), curves(tested)
    lines = {line.get_label(): line for line in shown.figure.axes[1].lines}
    assert list(lines["test (display only)"].get_ydata()) == [0.25]
    assert "display only" in shown.caption and "display only" not in plain.caption


@pytest.mark.slow
def test_a_te_hog_run_shows_the_class_means_of_transfer_entropy(tmp_path):
    words = [*QUICK, "dataset.n_subjects=1", "channels=emotion4"]
    run = evaluate(tmp_path, *words, "feature=te_hog", "validation=false")
    overview = Overview.load(run)
    te = eegemo.configure(*words, "feature=te").windows()
    expected = [te.x[te.labels == label].mean(axis=0) for label in (0, 1)]
    np.testing.assert_allclose(overview.class_means, expected, rtol=1e-4)
    (picture,) = class_means(run, overview)
    assert "Rows are sources" in picture.caption


@pytest.mark.slow
def test_users_text_stays_text(tmp_path):
    labels, people = ["=1+1", "<b>$x_$ 愉快"], ["<script>", "50%&_"]
    rows = ["path,subject,label"]
    for number in range(16):
        data = np.random.default_rng(number).normal(0, 10, (2, 512))
        write_lines(tmp_path / f"{number}.csv", csv_lines(data, ["TP9", "AF7"]))
        rows.append(f"{number}.csv,{people[number // 8]},{labels[number % 2]}")
    write_lines(tmp_path / "study.csv", rows)
    words = ["dataset=manifest", f"dataset.root={tmp_path}/study.csv", "dataset.sfreq=128"]
    run = evaluate(tmp_path / "run", *words, "feature=de", "model=knn")
    eegemo.compare_runs(run, out=tmp_path / "all.html")

    for page in (Page(run.folder / "report.html"), Page(tmp_path / "all.html")):
        assert not page.tags & {"b", "script"} and "<script>" in page.text
    assert all(label in svg_text(run.folder / "figures/confusion.svg") for label in labels)
    with (run.folder / "predictions.csv").open(encoding="utf-8") as file:
        assert not any(cell.startswith("=") for row in csv.reader(file) for cell in row)
    assert set(run.predictions["label"]) == set(labels)
    assert r"50\%\&\_, \textless{}script\textgreater{}" in (tmp_path / "all.tex").read_text("utf-8")
    assert all(path.parent == run.folder / "models" for path in run.models) and len(run.models) == 2


@pytest.mark.parametrize(
    "names", ["Fp1 Fp2 T7 T8", "TP9 AF7 AF8 TP10", "Fz Cz Pz Oz", "T7 C3 Cz C4 T8"]
)
def test_scalp_maps_take_electrodes_on_a_circle_or_a_line(names):
    image = scalp_painter(names.split())(Figure().subplots(), np.arange(5.0), "viridis", (0, 4))
    assert np.nanmax(image.get_array()) > np.nanmin(image.get_array())


def test_latex_commands_are_disarmed():
    assert escape(r"\input{x}#^~") == (
        r"\textbackslash{}input\{x\}\#\textasciicircum{}\textasciitilde{}"
    )


@pytest.mark.slow
def test_runs_are_tested_in_pairs_and_never_ranked_across_protocols(cli, tmp_path):
    runs = [
        evaluate(f"runs/{model}", *QUICK, f"model={model}") for model in ("knn", "svm", "logreg")
    ]
    evaluate("runs/leaky", *QUICK, "split.unit=window")
    evaluate("runs/transductive", *QUICK, "normalize=subject")
    evaluate("runs/fewer", *QUICK, "dataset.subjects=[1,2]")
    cli("report", "runs", "runs/svm", "--out", "all.html").ok()
    with (tmp_path / "all.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert sorted(row["leaky"] for row in rows) == ["False"] * 5 + ["True"]
    assert len(re.findall("<h2>", (tmp_path / "all.html").read_text("utf-8"))) == 4
    assert "(simulated, leaky)" in (tmp_path / "all.tex").read_text("utf-8")
    pairs = pd.read_csv(tmp_path / "all_pairs.csv")
    assert len(pairs) and pairs["protocol"].str.contains("simulated").all()
    shown = f"{100 * pairs['difference'][0]:.1f}"
    assert f" & {shown} & " in (tmp_path / "all.tex").read_text("utf-8").split("Corrected p")[1]

    (group,) = compare(runs)
    assert group.scores["balanced_accuracy"].is_monotonic_decreasing and len(group.pairs) == 3
    pair = group.pairs.loc[group.pairs["p_value"].idxmin()]
    first, second = (
        group.rows[pair[key]].subject_scores("balanced_accuracy") for key in ("run", "other")
    )
    assert pair["p_holm"] == pytest.approx(min(1, 3 * stats.ttest_rel(first, second).pvalue))


@pytest.mark.slow
def test_per_person_jobs_merge_into_the_whole_run_and_pooled_ones_do_not(tmp_path):
    data = [*QUICK, "dataset.n_subjects=4"]
    whole = evaluate(tmp_path / "whole", *data)
    for pooled in ("false", "true"):
        for people in ("[1,2]", "[3,4]"):
            words = [f"dataset.subjects={people}", f"split.pooled={pooled}"]
            evaluate(tmp_path / pooled / people, *data, *words)
    merged = eegemo.compare_runs(tmp_path / "false")
    assert merged["n_subjects"].tolist() == [4]
    assert merged["balanced_accuracy"][0] == pytest.approx(balanced(whole))
    interval = whole.results["metrics"]["balanced_accuracy"]["ci95"]
    assert merged.loc[0, ["ci95_low", "ci95_high"]].tolist() == pytest.approx(interval)
    assert eegemo.compare_runs(tmp_path / "true")["n_subjects"].tolist() == [2, 2]


@pytest.mark.slow
def test_an_unfinished_run_is_named(tmp_path):
    for name in "ab":
        evaluate(tmp_path / name, *QUICK)
    (tmp_path / "b/results.json").unlink()
    with pytest.warns(DataWarning, match="b is left out: it is unfinished"):
        assert len(eegemo.compare_runs(tmp_path)) == 1
