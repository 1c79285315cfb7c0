"""`eegemo check`: show the trials and the signal's quality, before any training."""

from __future__ import annotations

import contextlib
import io
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from eegemo.cli.arguments import add_config_arguments, config_help
from eegemo.cli.facts import command_line, override, show
from eegemo.core.errors import TrialWarning, UserError, warn
from eegemo.core.text import counted, override_list

if TYPE_CHECKING:
    from eegemo.analysis.check import Check
    from eegemo.analysis.check_manifest import WrittenManifest

SUMMARY = "show the trials and the signal's quality, before any training"

_MOST_SHOWN = 5  # of each kind of message on the terminal; the page has them all


def add_arguments(parser: ArgumentParser) -> None:
    add_config_arguments(parser)
    parser.epilog = config_help("check dataset=eegmat", "check dataset=manifest dataset.root=a.csv")


def run(options: Namespace) -> None:
    from eegemo.analysis.check import QUALITY_COLUMNS, run_check
    from eegemo.analysis.check_manifest import write_manifest
    from eegemo.cli.display import Display
    from eegemo.cli.hydra import Request, compose
    from eegemo.cli.queries import answered_query
    from eegemo.core.csvfile import write_csv
    from eegemo.evaluation.interim import new_folder, require_empty
    from eegemo.reporting.check_report import write_check_report

    if answered_query(options):
        return
    composed = compose(Request.of(options))
    composed.require_single()
    with composed.environment(), Display() as display:
        values = composed.values()
        out = values["out"] and Path(str(values["out"])).expanduser()
        if out:  # an earlier trials.csv may have been corrected by hand
            require_empty(out)

        def on_progress(done: int, total: int) -> None:
            display.show(done / total, f"Reading recording {min(done + 1, total)} of {total}")

        check = run_check(values, on_progress)
        folder = out or new_folder(f"check-{check.dataset.name}")
        write_csv(folder / "quality.csv", check.quality[QUALITY_COLUMNS])
        manifest = write_manifest(check, folder)

    words = [word for word in options.overrides if not word.lstrip("+").startswith("out=")]
    texts = {
        "survey": _survey(check),
        "exclude": _exclude_key(check),
        "manifest": _manifest_in_words(check, manifest),
        "train": "" if manifest.fault else _train_command(check, manifest, words),
        "command": command_line(["eegemo", "check", *words]),
    }
    has_page = values.get("report", True)
    if has_page:
        write_check_report(check, folder, **texts)
    _print_summary(check, texts)
    print(f"Check folder: {folder}{' (open report.html)' if has_page else ''}")


def _print_summary(check: Check, texts: dict[str, str]) -> None:
    from eegemo.reporting.check_report import findings

    # The summary names the bad electrodes itself.
    warnings = {
        text: kind for text, kind in check.warnings.items() if not text.startswith("Bad electrodes")
    }
    shown = [text for text, kind in warnings.items() if kind is not TrialWarning][:_MOST_SHOWN]
    for text in shown:
        warn(text)
    if hidden := len(warnings) - len(shown):
        warn(f"The page lists {counted(hidden, 'more warning' if shown else 'warning')}.")
    simulated = " (SIMULATED)" * check.dataset.simulated
    show(f"Check of {check.dataset.display_name}{simulated}", findings(check))
    print(texts["survey"], end="")
    for sentence in check.confounds or ():
        print(f"Confound: {sentence}")
    excluded = check.worth_excluding
    for subject in list(excluded)[:_MOST_SHOWN]:
        print(f"Subject {subject} is worth excluding: {excluded[subject]}.")
    if excluded:
        print(f"To leave out {counted(len(excluded), 'subject')}, add: {texts['exclude']}")
    for obstacle in check.obstacles[:_MOST_SHOWN]:
        print(f"Training would stop here: {obstacle}")
    print(f"trials.csv {texts['manifest']}")
    if texts["train"]:
        print(f"  {texts['train']}")


def _survey(check: Check) -> str:
    """Return what `info` says of a BIDS folder's events, while there are no two classes."""
    from eegemo.cli.info_studies import show_bids
    from eegemo.datasets.bids.files import find_root

    root = check.dataset.root
    if len(check.classes) > 1 or check.dataset.name != "bids" or root is None:
        return ""
    with contextlib.suppress(UserError), contextlib.redirect_stdout(io.StringIO()) as text:
        show_bids(find_root(root) or root)
    return text.getvalue()


def _exclude_key(check: Check) -> str:
    if not check.worth_excluding:
        return ""
    names = [*(check.dataset.exclude or ()), *check.worth_excluding]
    key = f"dataset.exclude={override_list(names)}"
    return command_line([key]) if "'" in key else key


def _manifest_in_words(check: Check, manifest: WrittenManifest) -> str:
    if manifest.fault:
        return f"lists the trials, but is not to be trained on: {manifest.fault}."
    if not check.classes:
        return (
            "lists what was read, with no labels. Give each trial a row with its start, end and "
            "label, and then train on it:"
        )
    others = f" Another {manifest.n_unlabelled:,} with no class are in unlabelled.csv."
    return (
        "is a manifest that was read back and gave the same trials."
        f"{others * bool(manifest.n_unlabelled)} Correct it if need be, and train on it:"
    )


def _train_command(check: Check, manifest: WrittenManifest, typed: Sequence[str]) -> str:
    """Return the command that trains on the manifest as the typed keys would on the data set."""
    from eegemo.cli.overrides import key_of
    from eegemo.datasets.listing import PREPROCESS

    defaults = check.dataset.defaults()
    keys = {f"dataset.{key}": value for key, value in manifest.keys.items()}
    if defaults.channels != "all":
        keys["channels"] = defaults.channels
    if not any(key_of(word) == "preprocess" for word in typed):
        for key, value in (dict.fromkeys(PREPROCESS) | dict(defaults.preprocess)).items():
            if value != PREPROCESS.get(key):
                keys[f"preprocess.{key}"] = "null" if value is None else value
    kept = [word for word in typed if key_of(word).partition(".")[0] != "dataset"]
    words = [
        f"{key}={override_list(value) if isinstance(value, list | tuple) else value}"
        for key, value in keys.items()
        if key not in map(key_of, kept)
    ]
    path = manifest.path
    with contextlib.suppress(ValueError):
        path = path.relative_to(Path.cwd())
    table = ["dataset=manifest", override("dataset.root", path)]
    return command_line(["eegemo", "train", *table, *words, *kept])
