"""The short cuts that make a page cheap, each beside the usual way."""

import gc
import io
import re
from xml.etree import ElementTree

import numpy as np
import pytest

from eegemo.cli.main import main
from eegemo.core.garbage import collector_paused
from eegemo.reporting import run_report, tsne
from eegemo.reporting.feature_figures import _matrix_painter
from eegemo.reporting.figures import Picture, figure_style, new_figure
from eegemo.reporting.score_figures import _roc_curve

SVG_TEXT = "{http://www.w3.org/2000/svg}text"


def clusters(count):
    rng = np.random.default_rng(0)
    return (3 * rng.normal(size=(5, 12)))[np.arange(count) % 5] + rng.normal(size=(count, 12))


@pytest.mark.slow
def test_the_tsne_is_as_faithful_as_scikit_learns():
    from sklearn.manifold import TSNE, trustworthiness

    points = clusters(150)
    theirs = TSNE(max_iter=400, random_state=0).fit(points)
    ours = tsne.tsne(points)
    affinities = tsne._affinities(points)

    def divergence(places):
        nearness = 1 / (1 + np.square(places[:, None] - places).sum(axis=2))
        np.fill_diagonal(nearness, 0)
        used = affinities > 0
        return affinities[used] @ np.log(affinities[used] * nearness.sum() / nearness[used])

    assert divergence(theirs.embedding_) == pytest.approx(theirs.kl_divergence_, rel=0.1)
    assert divergence(ours) < 1.1 * divergence(theirs.embedding_)
    assert trustworthiness(points, ours) > trustworthiness(points, theirs.embedding_) - 0.01


@pytest.mark.parametrize(
    "points",
    [clusters(6), clusters(20)[:, :1], np.repeat(clusters(2), 30, axis=0), 1e-20 * clusters(20)],
    ids=["few", "one dimension", "copies", "tiny"],
)
def test_the_tsne_maps_odd_points(points):
    places = tsne.tsne(points.astype(np.float32))
    assert places.shape == (len(points), 2)
    assert np.isfinite(places).all()
    assert places.std() > 0


def test_the_roc_curve_is_scikit_learns_also_with_ties():
    from sklearn.metrics import roc_curve

    rng = np.random.default_rng(0)
    is_positive = rng.random(200) < 0.3
    probabilities = (rng.random(200) + 0.3 * is_positive).round(1)
    expected = roc_curve(is_positive, probabilities, drop_intermediate=False)[:2]
    np.testing.assert_allclose(_roc_curve(is_positive, probabilities), expected)


def test_a_matrix_has_its_names_where_ticks_would_put_them():
    names = ["Fz", "PO10", "Cz", "O1"]

    def with_ticks(axes, values, colours, limits):
        axes.set_xticks(range(4), names, rotation=90)
        axes.set_yticks(range(4), names)
        axes.tick_params(length=0, labelsize=5.5, pad=1.5)
        axes.spines[:].set_visible(False)
        axes.imshow(values, colours, vmin=limits[0], vmax=limits[1], interpolation="none")

    def texts(paint):
        """Each text of the SVG, with its place and its angle."""
        with figure_style():
            figure = new_figure(2, [], 2)
            axes = figure.subplots()
            paint(axes, np.eye(4), "viridis", (0, 1))
            axes.set_ylabel("Band")
        found = {}
        for text in ElementTree.fromstring(Picture("", "", figure).render("svg")).iter(SVG_TEXT):
            place = [text.get("x"), text.get("y")]
            if None in place:
                place = re.match(r"translate\((\S+) (\S+)\)", text.get("transform")).groups()
            is_turned = "rotate(-90" in text.get("transform", "")
            found[text.text, is_turned] = np.array(place, float)
        return found

    ours = texts(_matrix_painter(names))
    expected = texts(with_ticks)
    assert ours.keys() == expected.keys()
    assert len(ours) == 9
    for key, place in expected.items():
        np.testing.assert_allclose(ours[key], place, atol=1, err_msg=str(key))  # in points


def test_an_svg_has_its_texts_where_savefig_puts_them():
    def drawn():
        figure = new_figure(3, ["leaky"])
        left, right = figure.subplots(1, 2)
        left.set(xlabel="Time", title="Left")
        figure.colorbar(right.imshow(np.eye(3)), label="Share")
        return figure

    def places(svg):
        return np.array(re.findall(rb'<text [^>]*? x="([\d.]+)" y="([\d.]+)"', svg), float)

    usual = io.BytesIO()
    with figure_style():
        drawn().savefig(usual, format="svg", dpi=150)
        picture = Picture("name", "", drawn())
    expected = places(usual.getvalue())
    assert len(expected) > 20
    np.testing.assert_allclose(places(picture.render("svg")), expected, atol=1)


def test_the_collector_runs_again_after_an_error():
    with pytest.raises(KeyError), collector_paused():
        assert not gc.isenabled()
        raise KeyError
    assert gc.isenabled()


@pytest.mark.slow
def test_the_score_is_shown_before_the_page_is_drawn(tmp_path, monkeypatch, capsys):
    shown_first = []

    def draw(run):
        shown_first.append(capsys.readouterr().out)
        return []

    monkeypatch.setattr(run_report, "run_pictures", draw)
    words = "train feature=de model=ridge split=loso dataset.n_subjects=3 dataset.n_trials=4"
    assert main([*words.split(), f"out={tmp_path / 'run'}", "report=true"]) == 0
    assert "Balanced accuracy" in shown_first[0]
    assert capsys.readouterr().out == f"Run folder: {tmp_path / 'run'} (open report.html)\n"
    assert (tmp_path / "run" / "report.html").is_file()
