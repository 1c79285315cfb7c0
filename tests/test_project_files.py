"""The lower bounds, the pins, the Makefile, the hosted workflow and the hooks agree."""

import re
import shlex
import tomllib

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support.commands import ROOT

# What Colab has of eegemo's libraries, from github.com/googlecolab/backend-info: pip-freeze.gpu.txt
# at commit 4647a1d (February 2026), and pip-freeze.txt at commit 003ff57 (late 2026).
COLAB = {
    "cloudpickle": ("3.1.2", "3.1.2"),
    "filelock": ("3.24.3", "4.2.4"),
    "jinja2": ("3.1.6", "3.1.6"),
    "joblib": ("1.5.3", "1.6.0"),
    "matplotlib": ("3.10.0", "3.10.0"),
    "numba": ("0.60.0", "0.61.2"),
    "numpy": ("2.0.2", "2.1.3"),
    "openpyxl": ("3.1.5", "3.1.5"),
    "pandas": ("2.2.2", "2.2.3"),
    "platformdirs": ("4.9.2", "4.13.6"),
    "pydantic": ("2.12.3", "2.14.1"),
    "pywavelets": ("1.9.0", "1.10.0"),
    "pyyaml": ("6.0.3", "6.0.3"),
    "rich": ("13.9.4", "13.9.4"),
    "safetensors": ("0.7.0", "0.8.0"),
    "scikit-image": ("0.25.2", "0.25.2"),
    "scikit-learn": ("1.6.1", "1.6.1"),
    "scipy": ("1.16.3", "1.16.3"),
    "tensorboard": ("2.19.0", "2.21.0"),
    "threadpoolctl": ("3.6.0", "3.7.0"),
    "torch": ("2.10.0+cu128", "2.11.0+cpu"),
    "wandb": ("0.25.0", "0.28.1"),
    "xlrd": ("2.0.2", "2.0.2"),
}


def text_of(name):
    return (ROOT / name).read_text("utf-8")


PROJECT = tomllib.loads(text_of("pyproject.toml"))["project"]
JOBS = yaml.safe_load(text_of(".github/workflows/tests.yml"))["jobs"]


def admitted_versions():
    """Each library's specifier, with those of all the extras."""
    lines = list(PROJECT["dependencies"])
    for extra in PROJECT["optional-dependencies"].values():
        lines += extra
    requirements = [Requirement(line) for line in lines if not line.startswith("eegemo[")]
    return {canonicalize_name(each.name): each.specifier for each in requirements}


def recipe(target):
    """The commands of one of the Makefile's targets, as words, with its variables filled in."""
    makefile = text_of("Makefile")
    for name, value in re.findall(r"(?m)^(\w+) [:?]= (.*)", makefile):
        makefile = makefile.replace(f"$({name})", value)
    (lines,) = re.findall(rf"(?m)^{re.escape(target)}:.*\n((?:[\t#].*\n)+)", makefile)
    return [shlex.split(line) for line in lines.splitlines() if line.startswith("\t")]


def commands_of(job, condition=None):
    steps = [step for step in JOBS[job]["steps"] if step.get("if") == condition]
    return [step["run"] for step in steps if "run" in step]


def test_colab_keeps_the_libraries_that_it_has():
    admitted = admitted_versions()
    for library, versions in COLAB.items():
        for version in versions:
            assert version in admitted[library], library


def test_every_library_has_a_lower_bound_and_a_pin_that_it_admits():
    pins = re.findall(r"(?m)^(\S+)==(\S+)", text_of("constraints.txt"))
    pinned = {canonicalize_name(name): version for name, version in pins}
    for library, specifier in admitted_versions().items():
        assert ">=" in {clause.operator for clause in specifier}, library
        assert pinned[library] in specifier, library


def test_the_workflow_calls_the_readmes_test_command_on_three_systems():
    systems = {name.partition("-")[0] for name in JOBS["test"]["strategy"]["matrix"]["os"]}
    assert systems == {"ubuntu", "windows", "macos"}
    assert commands_of("test", "runner.os != 'Windows'") == ["make test"]
    assert re.search(r"make test(?!-)", text_of("README.md"))


def test_windows_installs_and_tests_as_make_does():
    install, test = commands_of("test", "runner.os == 'Windows'")
    (make_install,) = [words for words in recipe(".venv/installed") if "pip" in words]
    for_speed_and_quiet = ("--quiet", "--no-compile")
    make_install = [word for word in make_install if word not in for_speed_and_quiet]
    assert shlex.split(f".venv/bin/{install}") == make_install
    assert [shlex.split(f".venv/bin/{test}")] == recipe("test")
    assert f"{install}\n{test}\n" in text_of("CONTRIBUTING.md")


def test_the_oldest_versions_get_the_same_tests_under_the_oldest_python():
    assert commands_of("oldest") == ["make test-oldest"]
    (setup,) = [step["with"] for step in JOBS["oldest"]["steps"] if "with" in step]
    assert f">={setup['python-version']}" == PROJECT["requires-python"]
    ((python, *arguments),) = recipe("test-oldest")
    assert python == ".venv-oldest/bin/python"
    assert [[".venv/bin/python", *arguments]] == recipe("test")


@pytest.mark.parametrize("name", [".github/workflows/tests.yml", "CONTRIBUTING.md"])
def test_every_make_target_that_is_named_exists(name):
    calls = re.findall(r"(?m)(?:^|`|run: )make ([a-z -]*[a-z])", text_of(name))
    (targets,) = re.findall(r"(?m)^\.PHONY: (.*)", text_of("Makefile"))
    assert calls
    assert set(" ".join(calls).split()) <= set(targets.split())


def test_the_hooks_run_the_tools_of_make_lint():
    def tool(words):
        return [word.removeprefix(".venv/bin/") for word in words if word[0] != "-" and word != "."]

    (repository,) = yaml.safe_load(text_of(".pre-commit-config.yaml"))["repos"]
    hooks = [tool(hook["entry"].split()) for hook in repository["hooks"]]
    assert hooks == [tool(words) for words in recipe("lint")]


def test_the_links_of_the_contributors_guide_lead_somewhere():
    for path in re.findall(r"\]\(([^)#]+)", text_of("CONTRIBUTING.md")):
        assert (ROOT / path).exists(), path
