"""The generated reference of keys is whole, and says what the commands do."""

import pytest

import eegemo
from docs import keys as reference
from eegemo.core.environment import CONF
from eegemo.experiment.keys import flatten
from tests.fixtures.interface import keys as released_keys

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def sections():
    return [section for chapter in reference.chapters().values() for section in chapter]


def test_every_key_and_option_is_listed(sections):
    listed = {key.name for section in sections for key in section.keys}
    groups = {path.parent.name for path in CONF.glob("*/*.yaml")}
    groups |= {name.partition(".")[0] for name in listed if "." in name}
    names = {line.split(" ")[-1].partition("=")[0] for line in released_keys()}
    assert sorted(names - groups - listed) == []

    titles = {section.title for section in sections}
    for group in [*reference.COMPONENTS, *reference.PRESET_GROUPS]:
        assert {f"`{group}={path.stem}`" for path in CONF.glob(f"{group}/*.yaml")} <= titles


def test_every_key_is_described(sections):
    bare = [
        f"{section.title}: {key.name}"
        for section in sections
        for key in section.keys
        if not key.description
    ]
    assert bare == []


@pytest.mark.parametrize("option", ["model=eegnet", "model=svm", "split=kfold", "feature=psd"])
def test_a_listed_default_is_what_the_command_uses(sections, option):
    (section,) = (section for section in sections if section.title == f"`{option}`")
    words = ["feature=raw" if option == "model=eegnet" else "model=svm", option]
    typed = [f"{key.name}={key.default}" for key in section.keys]
    assert typed
    expected = flatten(eegemo.configure(*words).to_dict())
    assert flatten(eegemo.configure(*words, *typed).to_dict()) == expected
