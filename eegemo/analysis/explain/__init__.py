"""Which bands and electrodes carry a score, and how many electrodes and subjects it needs.

`explanation` looks after the folder, `stages` runs the stages, and `facts` holds what they find:

- `cuts` tests the model without each band and electrode and with each alone, and `ranking` ranks
  them by those tests.
- `electrode_curve` scores fewer electrodes, which `selection` chooses.
- `learning_curve` scores fewer training subjects.
- `differences` compares the classes without a model, and `suspects` looks for eyes and muscle.

A *cut* says which bands or electrodes are kept, and a *variant* is the windows after a cut. The
*whole* feature is the uncut one.

The stages share `variants` (which makes them), `refits` (which trains on them) and `scoring`.
The sentences are written in `eegemo.reporting.explain_wording`.
"""
