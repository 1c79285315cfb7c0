"""The private names of Lightning that `EEGClassifier` needs, since no public one does their job.

A later Lightning may drop one without notice. Training would then fail obscurely, or go on without
`model.augment`, which acts in an overridden private method. So their presence is checked first.
"""

import lightning
from lightning.pytorch import LightningModule, Trainer

from eegemo.core.errors import UserError

_LAST_KNOWN_SERIES = "2.6"
_OF_A_MODULE = ("_trainer", "_current_fx_name")
_OF_THE_CLASSES = (
    (LightningModule, "_apply_batch_transfer_handler"),
    (LightningModule, "_on_before_batch_transfer"),
    (Trainer, "_results"),
)


def require_lightning_internals(module: LightningModule) -> None:
    """Refuse a version of Lightning that lacks one of them. `module` has just been initialised."""
    needed = [*_OF_THE_CLASSES, *((module, name) for name in _OF_A_MODULE)]
    for owner, name in needed:
        if not hasattr(owner, name):
            raise UserError(
                f"Lightning {lightning.__version__} lacks {name}, which eegemo needs. Upgrade "
                f'eegemo, or run: pip install "lightning=={_LAST_KNOWN_SERIES}.*"'
            )
