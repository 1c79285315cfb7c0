"""One module for each name in `main.COMMANDS`.

A command's module has a `SUMMARY`, `add_arguments(parser)` and `run(options)`, which may return an
exit status. `--help` imports all of them, so they import NumPy, Hydra and the rest of eegemo only
inside their functions.
"""
