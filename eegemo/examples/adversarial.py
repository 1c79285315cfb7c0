"""Subject-adversarial training: an embedding that tells the class, and hides whose window it is.

An adversary learns to name the subject from the network's embedding, and the network learns to
leave it guessing. The idea is that of Özdenizci et al., IEEE Access 8, 2020.

    eegemo train experiment=adversarial model.classifier.strength=0.5
"""

from typing import Any

from torch import nn

import eegemo


class SubjectAdversarial(eegemo.EEGClassifier):
    """Trains the network and its adversary in turn, each with an optimizer of its own.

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
        return [self.recipe_optimizer(part.parameters()) for part in (self.network, self.adversary)]

    def training_step(self, batch: eegemo.Batch, batch_idx: int) -> Any:
        """Take one step of the adversary, and then one of the network."""
        x, y = batch
        optimizers: Any = self.optimizers()
        network_optimizer, adversary_optimizer = optimizers
        logits, embedding = self.logits_and_embedding(x)

        guesses = self.adversary(embedding.detach())
        adversary_optimizer.zero_grad()
        self.manual_backward(nn.functional.cross_entropy(guesses, batch.subject))
        adversary_optimizer.step()

        # This is lowest when the adversary finds all the batch's subjects equally likely.
        log_probabilities = self.adversary(embedding).log_softmax(dim=1)
        certainty = -log_probabilities[:, batch.subject].mean()
        class_loss = self.loss(logits, y)
        network_optimizer.zero_grad()
        self.manual_backward(class_loss + self.strength * certainty)
        network_optimizer.step()

        self.log("subject_accuracy", (guesses.argmax(dim=1) == batch.subject).float().mean())
        return class_loss.detach()  # It becomes the curves' train_loss.
