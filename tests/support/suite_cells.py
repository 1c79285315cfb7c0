"""The cells of a built-in suite, planned as `benchmark` plans them, and its table."""

import functools
from pathlib import Path

import pandas as pd

import eegemo
from eegemo.analysis.benchmark.suite import load_suite
from eegemo.cli.benchmark import BenchmarkSweep
from eegemo.cli.benchmark_words import Arguments
from eegemo.experiment.planning import plan_run


@functools.cache
def cells_of(suite, *words):
    """The cells that `eegemo benchmark SUITE WORDS` would run, by method and task."""
    sweep = BenchmarkSweep(load_suite(suite), Arguments.parse(words), config_dir=None)
    return {(cell.method, cell.task): cell for cell in sweep.cells}


def experiment_of(suite, method, task, *words):
    return eegemo.configure(*cells_of(suite)[method, task].words, *words)


@functools.cache
def planned_cell(suite, method, task, root, *words):
    experiment = experiment_of(suite, method, task, f"dataset.root={root}", *words)
    return plan_run(experiment, experiment.windows())


def values_of(planned, subject, trial, session=None):
    """One trial's unscaled windows, shaped (windows, planes, height, width)."""
    table = planned.windows.table
    is_wanted = (table["subject"].astype(int) == subject) & (table["trial"] == trial)
    if session is not None:
        is_wanted &= table["session"] == str(session)
    (values,) = planned.windows.layout.unflatten(planned.windows.x[is_wanted.to_numpy()])
    return values


def members(planned, rows, column):
    """The sorted subjects, sessions or trial numbers of some windows, as numbers."""
    return sorted(planned.windows.table[column].iloc[rows].astype(int).unique().tolist())


def classes_of(planned, subject):
    """The class of each trial of one subject, in the order of the sessions and the trials."""
    table = planned.windows.table
    trials = table[table["subject"].astype(int) == subject].drop_duplicates(["session", "trial"])
    return [planned.windows.classes[label] for label in trials["label"]]


def benchmark_table(cli, out, *words):
    """Run `eegemo benchmark` for one epoch, and return its table by method and task."""
    cli("benchmark", *words, "trainer.max_epochs=1", f"out={out}").ok()
    assert Path(out, "report.html").is_file()
    table = pd.read_csv(Path(out, "table.csv"), dtype={"flags": str}, index_col=["method", "task"])
    return table.fillna({"flags": ""})
