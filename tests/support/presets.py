"""Configs as a user writes them, and as Hydra composes them."""

from eegemo.cli.hydra import Request, compose


def write_preset(folder, text):
    """Write a user's preset, and return the words that select it."""
    (folder / "configs/experiment").mkdir(parents=True, exist_ok=True)
    (folder / "configs/experiment/mine.yaml").write_text(f"# @package _global_\n{text}\n")
    return ["--config-dir", folder / "configs", "experiment=mine"]


def compose_values(overrides):
    """Return the keys that Hydra composes from these words, before any class checks them."""
    composed = compose(Request(overrides))
    composed.require_single()
    return composed.values()
