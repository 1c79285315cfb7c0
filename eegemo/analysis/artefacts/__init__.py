"""Whether a score comes from the brain: what the eyes, the muscles and the inner electrodes score.

- `sites` finds the electrodes that show the eyes and the muscles, and those that lie far from both.
- `measures` takes a few band powers of the eyes and the muscles for each window.
- `discriminant` classifies the windows by those measures alone.
- `central` repeats the user's own run on the inner electrodes.
- `scores` gathers the three scores for an audit.

The names below also serve `check` and `explain`.
"""

from eegemo.analysis.artefacts.sites import MUSCLE_BAND, Sites, eye_traces, why_not_on_scalp

__all__ = ["MUSCLE_BAND", "Sites", "eye_traces", "why_not_on_scalp"]
