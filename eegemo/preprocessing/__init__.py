"""Cleaning a signal before its features are computed.

The steps run in this order:

1. `montage` reads a trial's electrodes. It bridges gaps with `dropouts`, finds bad electrodes with
   `faults`, interpolates them, and re-references.
2. `settings` applies the `filters`, and removes the artefact that `eyes` estimates.
3. `rejection` leaves out the windows that are still spoilt.
"""
