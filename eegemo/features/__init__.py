"""Features of EEG windows, on NumPy arrays or tensors shaped (..., channels, samples).

On a GPU tensor, `pcc`, `plv` and `differential_entropy` run there. The other two count on the CPU.
"""

from eegemo.features.information import mutual_information, transfer_entropy
from eegemo.features.measures import differential_entropy, pcc, plv

__all__ = ["differential_entropy", "mutual_information", "pcc", "plv", "transfer_entropy"]
