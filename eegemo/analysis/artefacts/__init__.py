"""Whether a score comes from the brain: what the eyes, the muscles and the inner electrodes score.

- `sites` finds the electrodes that show the eyes and the muscles, and those that lie far from both.
- `measures` takes a few band powers of the eyes and the muscles for each window.
- `central` repeats the user's own run on the inner electrodes.

The eyes and the muscles are scored like any other factor; see `analysis.factors`.
The names below also serve `check` and `explain`.
"""

from eegemo.analysis.artefacts.sites import MUSCLE_BAND, Sites, eye_traces, why_not_on_scalp

__all__ = ["MUSCLE_BAND", "Sites", "eye_traces", "why_not_on_scalp"]
