"""Which bands and electrodes carry a score, and how many electrodes and subjects it needs.

`explanation` looks after the folder, `stages` runs the stages, and `facts` holds what they find:

- `analysis.permutation` tests the score against chance, exactly as it does for an audit.
- `cuts` tests the model without each band and electrode and with each alone, and `ranking` ranks
  them by those tests.
- `electrode_curve` scores fewer electrodes, which `selection` chooses.
- `learning_curve` scores fewer training subjects.
- `differences` compares the classes without a model, and `band_power` lets the user do so.
- `faulty` finds the electrodes of which nothing may be claimed.
- `suspects` notes findings that lie where the eyes or the muscles are strong.
- `next_steps` finds the commands to advise.

A *cut* says which bands or electrodes are kept, and a *variant* is the windows after a cut. The
*whole* feature is the uncut one.

The stages share `variants` (which makes them), `refits` (which trains on them) and `scoring`.
The sentences are written in `eegemo.reporting.explain_wording`.
"""
