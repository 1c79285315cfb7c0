"""`eegemo train`."""

from argparse import Namespace

from eegemo.cli.compose import answered_query, compose_command
from eegemo.cli.hydra_setup import Request
from eegemo.cli.job import train
from eegemo.cli.summary import print_run
from eegemo.core.environment import under_wandb_agent


def run(options: Namespace) -> int:
    if answered_query(options):
        return 0
    if under_wandb_agent():
        from eegemo.cli.tuning import run_agents_trial

        return run_agents_trial(Request.of(options))
    composed = compose_command(options)
    if not composed.request.multirun:
        print_run(train(composed))
        return 0

    from eegemo.cli.sweep import run_grid
    from eegemo.cli.tuning import run_tuner

    return run_tuner(composed) if composed.has_tuner else run_grid(composed)
