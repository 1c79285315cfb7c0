"""Cleaning a signal before its features are computed.

`montage` reads a trial's electrodes: it bridges `dropouts`, finds `faults`, repairs and
re-references. `settings` then applies the `filters` and removes the `eyes`' artefact. `rejection`
leaves out the windows that are still spoilt.
"""
