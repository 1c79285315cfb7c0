"""What `eegemo info` prints for a table of features, or for a folder of such tables."""

from collections import Counter, defaultdict
from pathlib import Path

from eegemo.core.account import collect_account
from eegemo.core.errors import UserError, collect_warnings
from eegemo.core.quoting import override, shell_line
from eegemo.core.text import counted, listed
from eegemo.datasets.feature_table.recognition import holds_features
from eegemo.datasets.feature_table.study import Study
from eegemo.datasets.table import FeatureTable
from eegemo.reporting.facts import count_and_names, fact_block, tallied

# This keeps each fact to a line or two.
_MAX_NAMED = 8


def show_if_table(path: Path) -> bool:
    """Describe the path and print its command, if it holds features. Return whether it does."""
    if not holds_features(path):
        return False
    table = FeatureTable(root=path)
    study = table.study()
    with collect_warnings() as warnings, collect_account() as account:
        table.sources()

    features = study.features
    facts: dict[str, object] = {
        "Rows": f"{len(study.order):,} of {len(study.rows.lines):,}, each a window",
        "Features": f"{len(features.columns):,} ({listed(features.columns, _MAX_NAMED)})",
        "Electrodes": features.channels and count_and_names(features.channels),
        "Of each": ", ".join(features.planes),
    }
    for role, column in study.roles.items():
        facts[role.capitalize()] = f"the column {column}"
    if study.target:
        facts["Labels"] = table.label_rule()
    if study.knows_trials:
        trials = [trial for trials in study.trials.values() for trial in trials]
        facts["Trials"] = f"{len(trials):,} from {counted(len(study.trials), 'subject')}"
    if study.target and not table.cuts_ratings():
        n_rows: Counter[str] = Counter()
        for trials in study.trials.values():
            for trial in trials:
                n_rows[str(trial.cells[0])] += trial.stop - trial.start
        facts["Classes"] = f"{tallied(n_rows)} rows"
    left_out = defaultdict(list)
    for entry in account.to_list():
        if not entry["used"]:
            names = listed(entry["names"], _MAX_NAMED)
            left_out[f"Unused {entry['kind']}s"].append(f"{names} ({entry['reason']})")
    facts |= {topic: listed(groups, _MAX_NAMED) for topic, groups in left_out.items()}
    print(fact_block(f"{path}: a table of features, and not a recording", facts))
    for message in warnings:
        print(message)
    print(_advice(table, study, path))
    return True


def _advice(table: FeatureTable, study: Study, path: Path) -> str:
    """Return the command to train, after whatever the table lacks for it."""
    words = ["eegemo", "train", "dataset=table", override("dataset.root", path)]
    try:
        table.label_rule()
    except UserError as error:
        return f"{error}\nThen:\n  {shell_line(words)}"
    if len(study.trials) > 1:
        words.append("split=kfold_people")
    else:
        words += ["split=kfold", "split.allow_fewer=true"]
    return f"To start from:\n  {shell_line(words)}"
