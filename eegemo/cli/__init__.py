"""The commands. Only this package knows Hydra.

Start at `main`, which parses the command line and calls a module of `commands`. A *word*, or
override, is one KEY=VALUE argument, and a *typed* key is one that the command line gives.
"""
