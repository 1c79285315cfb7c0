"""One module for each name in `main.COMMANDS`.

`main` expects three things of a command's module:

- `SUMMARY`, the command's line in `eegemo --help`.
- `add_arguments(parser)`, which declares the command's arguments and its help.
- `run(options)`, which does the work and may return an exit status.

`--help` imports all these modules, so they import NumPy, Hydra and the rest of eegemo only inside
their functions.
"""
