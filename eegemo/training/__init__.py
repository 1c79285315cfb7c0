"""Fitting one fold's model. Start at `fit_network` in `fitting`, which calls all the rest.

Every module but `classical` imports PyTorch or Lightning, which is slow. So other packages import
them only inside the functions that need a network.
"""
