"""Deciding whether the work in a run folder can be resumed.

A run resumes only with the same config, data and model code. `config` compares the first, before
any feature is computed. `origin` compares the other two, once the windows are known.
"""
