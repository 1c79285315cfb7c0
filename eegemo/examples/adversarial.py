"""Subject-adversarial training: an embedding that tells the class, and hides whose window it is.

    eegemo train experiment=adversarial model.classifier.strength=0.5

The loss is that of Özdenizci, Wang, Koike-Akino and Erdoğmuş, IEEE Access 8, 2020. They train CNNs
on the signal against a linear adversary. Here any network serves, by default a small one on DE.
The adversary's hidden layer, batch norm and faster rate are this file's own choices.
"""

from typing import Any

from torch import nn

import eegemo

# A network escapes a slow adversary by moving the subject's traces, and not by removing them.
ADVERSARY_RATE_FACTOR = 10


class SubjectAdversarial(eegemo.EEGClassifier):
    """An adversary learns to name the subject, and the network learns to make it fail.

    Args:
        n_subjects: eegemo fills this in. The others are the keys `model.classifier.NAME`.
        strength: How much hiding the subject counts beside finding the class.
        hidden: The width of the adversary.
    """

    def __init__(
        self,
        network: nn.Module,
        n_classes: int,
        n_subjects: int,
        strength: float = 1.0,
        hidden: int = 64,
        **recipe: Any,
    ) -> None:
        super().__init__(network, n_classes, **recipe)
        self.automatic_optimization = False
        self.strength = strength
        width = self.network_head.in_features
        self.adversary = nn.Sequential(
            # Without this, the network could hide the subject just by shrinking its embedding.
            nn.BatchNorm1d(width, affine=False),
            nn.Linear(width, hidden),
            nn.ReLU(),
            nn.Linear(hidden, n_subjects),
        )

    def configure_optimizers(self) -> Any:
        """Give each side the optimizer that the `model.*` keys describe."""
        trainer: Any = self.trainer
        if trainer.datamodule.train_windows["subject"].nunique() < 2:
            raise eegemo.UserError("One subject cannot be hidden. Pool them: split=kfold_people.")
        rate = ADVERSARY_RATE_FACTOR * self.hparams["lr"]
        adversary = [{"params": self.adversary.parameters(), "lr": rate}]
        return [self.recipe_optimizer(self.network.parameters()), self.recipe_optimizer(adversary)]

    def training_step(self, batch: eegemo.Batch, batch_idx: int) -> Any:
        """Take one step of the adversary, and then one of the network."""
        optimizers: Any = self.optimizers()
        network_optimizer, adversary_optimizer = optimizers
        logits, embedding = self.logits_and_embedding(batch.x)

        guesses = self.adversary(embedding.detach())
        adversary_optimizer.zero_grad()
        self.manual_backward(nn.functional.cross_entropy(guesses, batch.subject))
        adversary_optimizer.step()

        class_loss = self.loss(logits, batch.y)
        subject_loss = nn.functional.cross_entropy(self.adversary(embedding), batch.subject)
        network_optimizer.zero_grad()
        self.manual_backward(class_loss - self.strength * subject_loss)
        network_optimizer.step()

        self.log("subject_accuracy", (guesses.argmax(dim=1) == batch.subject).float().mean())
        return class_loss.detach()  # It becomes the curves' train_loss.
