"""`eegemo benchmark`: run a table of methods by tasks."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from eegemo.core.environment import CONF

SUMMARY = "run a table of methods by tasks: a paper's, the field's or your own"

_HELP = """\
example:
  eegemo benchmark te_hog_svm --noise "dataset.subjects=[1,2,3,4,5,6,7,8]"
  eegemo benchmark libeer data.seed=SEED tasks=seed_within,seed_across out=runs/libeer
  eegemo benchmark libeer data=data model.network._target_=mylab.Net name=Ours seed=0,1,2

keys:
  methods=svm,dgcnn  tasks=seed_within,deap*   which rows and columns; --dry-run lists them
  data=FOLDER  data.deap=FOLDER                where the data are; by default in data/deap, …
  model=…  feature=…  experiment=…             a row of your own, with any model.* and feature.*
  model.network._target_=…  name=…             likewise, for any nn.Module; and that row's name
  seed=0,1,2  jobs=auto  out=FOLDER            repeat with the same out to resume
  hydra/launcher=joblib|submitit_slurm  logger=wandb

Any other key of train applies to every cell, and is listed under the table as a departure."""


def add_arguments(parser: ArgumentParser) -> None:
    """Add the suite, the keys and the flags."""
    suites = ", ".join(sorted(path.stem for path in (CONF / "suite").glob("*.yaml")))
    parser.add_argument("suite", metavar="SUITE", help=f"{suites}, or a YAML file of your own")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="see below")
    parser.add_argument(
        "--noise", action="store_true", help="run on noise of the data's shape, with no download"
    )
    parser.add_argument(
        "--dry-run", action="store_true", help="list the jobs with their fits and times, and stop"
    )
    parser.add_argument(
        "-cd", "--config-dir", type=Path, metavar="DIR", help="a folder of your own configs"
    )
    parser.epilog = _HELP


def run(options: Namespace) -> int:
    """Run the suite, and return the exit status."""
    from eegemo.analysis.benchmark.suite import load_suite
    from eegemo.cli.benchmark import run_benchmark
    from eegemo.cli.benchmark_words import Arguments
    from eegemo.core.quoting import shell_line
    from eegemo.experiment.settings import without_output_folder

    suite = load_suite(options.suite, options.config_dir)
    arguments = Arguments.parse(options.overrides, options.noise)
    words = ["eegemo", "benchmark", options.suite]
    if options.noise:
        words.append("--noise")
    if options.config_dir:
        words += ["--config-dir", options.config_dir]
    command = shell_line([*words, *without_output_folder(options.overrides)])
    return run_benchmark(suite, arguments, options.config_dir, command, options.dry_run)
