import copy
import re

import pytest
import yaml

import eegemo
from eegemo.datasets.base import Dataset
from eegemo.reporting import citations, methods
from eegemo.reporting.methods import describe_methods
from tests.support.commands import QUICK, ROOT, evaluate


@pytest.fixture(scope="module")
def run():
    return eegemo.load_run(ROOT / "tests/fixtures/format_2/run")


def methods_of(run, *words, **results):
    config = yaml.safe_load(yaml.safe_dump(eegemo.configure(*words).to_dict()))
    return describe_methods(config, run.summary.replace(**results))


@pytest.fixture(scope="module")
def default_paragraph(run):
    return methods_of(run, "model=knn").text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("preprocess.band=[1,30]", "kept 1–30 Hz"),
        ("preprocess.mains=60", "hum at 60 Hz"),
        ("window.overlap=0.5", "with 50% overlap"),
        ("feature=de feature.bands=beta", "12–30 Hz (beta), less its value in the baseline's last"),
        ("feature=te", "13–30 Hz (beta)"),
        ("feature=fusion", "(Lachaux et al., 1999), and by differential entropy"),
        ("model=svm", "Cross-validation within each training set chose C and gamma."),
        ("normalize=session", "within each session, test windows included"),
        ("dataset.exclude=[2]", "excluded beforehand: 2"),
        ("dataset.crop_seconds=-4", "Only the last 4 s"),
        ("dataset=deap", "DEAP (Koelstra et al., 2012)"),
    ],
)
def test_the_paragraph_follows_the_configuration(run, default_paragraph, words, said):
    assert said in methods_of(run, "model=knn", *words.split()).text
    assert said not in default_paragraph


@pytest.mark.slow
def test_cleaning_is_told_as_it_turned_out(tmp_path):
    words = ["preprocess.reference=average", "preprocess.repair=true", "window.reject=60"]
    run = evaluate(tmp_path, *QUICK, *words)
    text = describe_methods(run.full_config, run.summary).text
    lost = run.results["cleaning"]["lost"]["negative"]["share"]
    assert lost and f"{lost:.1%} of negative" in text and "exceeded 60 µV" in text
    assert "the signal was re-referenced to the common average" in text


def test_a_plugins_own_keys_are_listed_whatever_they_are_called(run):
    config = copy.deepcopy(run.full_config)
    config["feature"] = {"name": "wavelets", "baseline": "none", "bands": 5, "order": 2}
    config["model"] = {"name": "mlp", "class_weight": "none", "epochs": 9, "loss": "hinge"}
    text = describe_methods(config, run.summary).text
    assert "“wavelets” [bands 5; order 2]" in text and "“mlp” [epochs 9; loss hinge]." in text


def test_flags_are_stated_and_only_what_is_cited_has_an_entry(run):
    written = methods_of(run, "dataset=seed", "model=svm", leaky=True)
    assert "on both sides of the split" in written.text and "[@" not in written.text
    keys = re.findall(r"@\w+\{(\w+),", written.bibtex)
    assert keys == ["zheng2015", "lachaux1999", "cortes1995"]


def test_every_citation_has_an_entry_and_every_public_data_set_a_citation():
    files = (ROOT / "eegemo/reporting").glob("methods*.py")
    source = "".join(file.read_text("utf-8") for file in files)
    assert set(re.findall(r"\[@(\w+)\]", source)) - {"key"} <= set(citations.references())
    public = {name for name in Dataset.names() if Dataset.lookup(name).how_to_get}
    assert "deap" in public and public <= set(methods._DATASETS)


@pytest.mark.parametrize("format", [1, 2])
def test_an_older_run_is_described_with_its_own_version(format):
    run = eegemo.load_run(ROOT / f"tests/fixtures/format_{format}/run")
    assert f"We used eegemo 0.{format}.0" in describe_methods(run.full_config, run.summary).text


def test_the_citation_file_names_this_version():
    cited = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert cited["version"] == eegemo.__version__
