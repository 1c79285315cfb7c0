"""`eegemo train`: compute features, train and evaluate."""

from argparse import ArgumentParser, Namespace

from eegemo.cli.arguments import add_config_arguments, config_help
from eegemo.core.environment import under_wandb_agent

SUMMARY = "compute features, train and evaluate"


def add_arguments(parser: ArgumentParser) -> None:
    add_config_arguments(parser, sweeps=True)
    parser.epilog = config_help(
        "train model=rcnn feature=plv",
        "train -m feature=pcc,plv,de model=svm,knn out=sweep",
        "train -m model=logreg 'model.C=tag(log,interval(0.0001,1))' hydra/sweeper=optuna",
        own_keys=["with -m: hydra/launcher=joblib|submitit_slurm  hydra/sweeper=optuna"],
    )


def run(options: Namespace) -> int:
    from eegemo.cli.display import print_run
    from eegemo.cli.hydra import Request, compose_command
    from eegemo.cli.job import answered_query, train

    if answered_query(options):
        return 0
    if under_wandb_agent():
        from eegemo.cli.tuning import run_for_wandb_agent

        return run_for_wandb_agent(Request.of(options))
    composed = compose_command(options)
    if not composed.request.multirun:
        print_run(train(composed))
        return 0

    from eegemo.cli.sweep import run_grid
    from eegemo.cli.tuning import run_tuner

    return run_tuner(composed) if composed.has_tuner else run_grid(composed)
