"""`eegemo train`: compute features, train and evaluate."""

from argparse import ArgumentParser, Namespace

from eegemo.cli.arguments import add_config_arguments, config_help
from eegemo.core.environment import under_wandb_agent
from eegemo.core.garbage import collector_paused, exempt_libraries, keep_freed_memory

SUMMARY = "compute features, train and evaluate"


def add_arguments(parser: ArgumentParser) -> None:
    """Add the config's keys and Hydra's flags, -m included."""
    add_config_arguments(parser, sweeps=True)
    parser.epilog = config_help(
        "train model=rcnn feature=plv",
        "train -m feature=pcc,plv,de model=svm,knn out=sweep",
        "train -m model=logreg 'model.C=tag(log,interval(0.0001,1))' hydra/sweeper=optuna",
        command_keys=["with -m: hydra/launcher=joblib|submitit_slurm  hydra/sweeper=optuna"],
    )


def run(options: Namespace) -> int:
    """Train one experiment, or a sweep of them, and return the exit status."""
    with collector_paused():
        from eegemo.cli.display import print_run_folder
        from eegemo.cli.hydra import Request, compose_command
        from eegemo.cli.job import running_job
        from eegemo.cli.queries import answer_query_if_asked
        from eegemo.workflows import train_and_report

        exempt_libraries()
    keep_freed_memory()

    if answer_query_if_asked(options):
        return 0
    if under_wandb_agent():
        from eegemo.cli.tuning import run_for_wandb_agent

        return run_for_wandb_agent(Request.of(options))

    composed = compose_command(options)
    if composed.request.multirun:
        from eegemo.cli.sweep import run_grid
        from eegemo.cli.tuning import run_tuner

        return run_tuner(composed) if composed.has_tuner else run_grid(composed)

    with running_job(composed, train_and_report) as job:
        finished_run = train_and_report(job.experiment, job.display, job.display.show_scores)
        job.finish(finished_run, finished_run.folder)
    print_run_folder(finished_run)
    return 0
