"""What has been done on a run since it was trained: its check, its audit and its explanation.

Each is a *part*, and lies in a folder within the run's. A command with other keys can be told to
write there too. So a part counts only if it has a hidden file, which says whose answers it is of.
"""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from eegemo.analysis.audit import AUDIT_FILE, RUN_TITLES, Audit
from eegemo.analysis.audit_summary import AuditResults
from eegemo.analysis.check.summary import CheckSummary, read_check_summary
from eegemo.analysis.explain.explanation import EXPLANATION_FILE, Explanation
from eegemo.analysis.explain.facts import Facts
from eegemo.core.atomic import write_text
from eegemo.core.errors import UserError, warn
from eegemo.core.output_folder import AUDIT, CHECK, EXPLANATION, FolderKind
from eegemo.evaluation.run import PREDICTIONS, Run, load_run
from eegemo.evaluation.source_run import part_folder

Part = TypeVar("Part")

_OF_RUN = ".eegemo-of-run"


@dataclass(frozen=True)
class RunParts:
    """A run's finished parts. One that has not been made is None."""

    check: CheckSummary | None
    audit: Audit | None
    explanation: Explanation | None


def read_parts(run: Run) -> RunParts:
    """Open the parts that a run's folder holds. A damaged one is left out, with a warning."""
    return RunParts(
        check=_read_part(run, CHECK, read_check_summary),
        audit=_read_part(run, AUDIT, _read_audit),
        explanation=_read_part(run, EXPLANATION, _read_explanation),
    )


def keys_of_chance_test(run: Run) -> dict[str, Any] | None:
    """Return the `audit.*` keys that an explanation needs to agree with the run's parts, if any."""
    if explanation := _read_part(run, EXPLANATION, _read_explanation):
        return dict(explanation.facts.config["audit"])
    audit = _read_part(run, AUDIT, _read_audit)
    return dict(audit.summary.settings) if audit else None


def mark_as_part(run: Run, kind: FolderKind) -> None:
    """Record that the finished folder of this kind within the run's was made from that run."""
    write_text(part_folder(run.folder, kind) / _OF_RUN, _answers_digest(run))


def is_part(run: Run, kind: FolderKind) -> bool:
    """Whether the run's folder holds a finished part of this kind."""
    folder = part_folder(run.folder, kind)
    mark = folder / _OF_RUN
    has_files = mark.is_file() and (folder / kind.signs[0]).is_file()  # the mark outlasts `rm *`
    return has_files and mark.read_bytes() == _answers_digest(run).encode()


def _read_part(run: Run, kind: FolderKind, read: Callable[[Path], Part]) -> Part | None:
    """Return what `read` finds in a part's folder, or None if the run has no such part."""
    folder = part_folder(run.folder, kind)
    try:
        return read(folder) if is_part(run, kind) else None
    except (OSError, ValueError, UserError) as error:
        cause = str(error).partition("\n")[0]
        warn(f"The run's page leaves out {folder}, which cannot be read: {cause}")
        return None


def _read_audit(folder: Path) -> Audit:
    """Open a finished audit with its four runs."""
    results = json.loads((folder / AUDIT_FILE).read_text("utf-8"))
    AuditResults.from_dict(results)  # a damaged file is refused now, and not at its first use
    return Audit(folder, results, {name: load_run(folder / name) for name in RUN_TITLES})


def _read_explanation(folder: Path) -> Explanation:
    """Open a finished explanation."""
    results = json.loads((folder / EXPLANATION_FILE).read_text("utf-8"))
    Facts.from_dict(results)  # a damaged file is refused now, and not at its first use
    return Explanation(folder, results)


def _answers_digest(run: Run) -> str:
    """Return a checksum of the run's predictions, which stays the same if its folder is moved."""
    return hashlib.sha256((run.folder / PREDICTIONS).read_bytes()).hexdigest()
