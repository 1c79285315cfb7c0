"""Arguments and help that several commands share. This module imports nothing heavy."""

import textwrap
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Sequence
from pathlib import Path

from eegemo.core.environment import CONF
from eegemo.core.errors import UserError

# The config groups: the folders in `conf` of which a user chooses one file, as in `model=svm`.
GROUPS = ("experiment", "dataset", "preprocess", "feature", "model", "split", "callbacks", "logger")

# The list of each group's options is wrapped to about the width of the lines below.
_HELP_WIDTH = 88
# The options begin in this column, after the longest group's name.
_OPTIONS_COLUMN = 15
_COMMON_KEYS = """
common keys:
  dataset.root=PATH  dataset.subjects=[01,02]  dataset.target=valence
  channels=all|deap32|emotion22|emotion8|emotion4|te10|[Fp1,Fp2]
  window.seconds=3  feature.bands=[alpha,beta]  feature.baseline=none|whole|mean|last
  split.unit=trial|stimulus|subject|window  split.folds=10  split.pooled=true
  normalize=train|window|none|running|calibration|subject|session  calibration.trials=1
  adapt=none|adabn|coral|dann|own  smoothing.seconds=5  trainer.max_epochs=20
  trainer.profiler=simple  trainer.overfit_batches=2  model.optimizer=adam|adamw|sgd
  model.classifier._target_=mylab.Method  model.augment=[noise]  window.sequence=4
  save=auto|none|all|final  report=false  seed=0  jobs=1|N|auto  out=FOLDER  cache=FOLDER"""
_HINT_OF_ALL_KEYS = "\nAdd --cfg to see every key of a configuration with its value."
_HINT_OF_QUOTES = 'Put a word with [ ] or { } in double quotes: "channels=[Fp1,Fp2]".'


def add_config_arguments(
    parser: ArgumentParser, sweeps: bool = False, takes_run: bool = False
) -> None:
    """Add the KEY=VALUE arguments and Hydra's flags.

    Args:
        sweeps: Also add -m (--multirun).
        takes_run: Whether a run's folder may stand among the words, and give the keys.
    """
    if takes_run:
        help_text = "a finished run's folder, whose keys and answers are used; or keys, see below"
        parser.add_argument("overrides", nargs="*", metavar="RUN|KEY=VALUE", help=help_text)
    else:
        parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="see below")
    if sweeps:
        parser.add_argument(
            "-m", "--multirun", action="store_true", help="sweep over comma-separated values"
        )
    parser.add_argument(
        "-c",
        "--cfg",
        nargs="?",
        const="job",
        metavar="job|hydra|all",
        help="print the configuration and stop",
    )
    parser.add_argument("-p", "--package", metavar="KEY", help="with --cfg: only this key")
    parser.add_argument(
        "--resolve", action="store_true", help="with --cfg: resolve ${…} in Hydra's keys too"
    )
    parser.add_argument(
        "-i",
        "--info",
        nargs="?",
        const="all",
        metavar="TOPIC",
        help="print Hydra's config, defaults, defaults-tree, plugins or searchpath, and stop",
    )
    parser.add_argument(
        "-cn",
        "--config-name",
        default="train",
        metavar="NAME",
        help="a file in --config-dir to start from, in place of train.yaml",
    )
    parser.add_argument(
        "-cd", "--config-dir", type=Path, metavar="DIR", help="a folder of your own configs"
    )


def config_help(*examples: str, command_keys: Sequence[str] = ()) -> str:
    """Return the end of a command's help: its examples, each group's options, and its keys.

    Args:
        examples: Command lines, without the leading `eegemo`.
        command_keys: Lines that show the keys that only this command has.
    """
    lines = ["example:"]
    lines += [f"  eegemo {example}" for example in examples]
    lines += ["", "groups:"]
    for group in GROUPS:
        options = sorted(path.stem for path in (CONF / group).glob("*.yaml"))
        lines += textwrap.wrap(
            ", ".join(options),
            _HELP_WIDTH,
            initial_indent=f"  {group}=".ljust(_OPTIONS_COLUMN),
            subsequent_indent=" " * _OPTIONS_COLUMN,
        )
    lines.append(_COMMON_KEYS)
    lines += [f"  {line}" for line in command_keys]
    lines += [_HINT_OF_ALL_KEYS, _HINT_OF_QUOTES]
    return "\n".join(lines)


def add_reading_arguments(
    parser: ArgumentParser, title: str = "what a file does not state"
) -> None:
    """Add the flags that tell how to read a recording, as a section of the help with this title."""
    group = parser.add_argument_group(title)
    group.add_argument("--sfreq", type=float, metavar="HZ", help="the sampling rate")
    group.add_argument(
        "--channels",
        type=_parse_channels,
        metavar="Fp1,Fp2,…|FILE",
        help="the electrode of each column, and - for one that is no EEG; or a file of them",
    )
    group.add_argument(
        "--unit",
        metavar="V|mV|uV|auto",
        help="its unit, also if it states a wrong one; auto goes by a file's amplitude",
    )
    group.add_argument(
        "--variable", metavar="NAME", help="the EEG's array, in a .npz or .mat file with several"
    )


def channel_names(text: str) -> list[str]:
    """Split `Fp1,Fp2`, `[Fp1,Fp2]` or `Fp1 Fp2` into names, or read them from the named file."""
    from eegemo.io.channel_list import names_in_named_file

    return names_in_named_file(text) or text.strip("[]").replace(",", " ").split()


def _parse_channels(text: str) -> list[str]:
    """Parse --channels. argparse would put words of its own in place of a `UserError`'s."""
    try:
        return channel_names(text)
    except UserError as error:
        raise ArgumentTypeError(str(error)) from None
