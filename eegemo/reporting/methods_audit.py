"""The methods paragraph's sentences on an audit's controls, written from its stored findings."""

from collections.abc import Iterator

from eegemo.analysis.audit_summary import AuditResults
from eegemo.core.text import listed
from eegemo.evaluation.summary import Results
from eegemo.reporting.chance_wording import UNIT_PLURALS, describe_test
from eegemo.reporting.factor_wording import factor_names


def audit_sentences(audit: AuditResults, run: Results) -> list[str]:
    """Say which controls were made, for the `analysis` of `describe_methods`.

    Args:
        run: The run whose methods these are. If it is leaky, the audit may have judged another.
    """
    sentences = []
    if run.leaky and (audit.avoided_leaks or audit.sound_protocol != run.protocol):
        sentences.append(
            "That analysis is leaky, so the tests and controls that follow were made on a "
            f"leak-free one ({audit.sound_protocol})."
        )
    sentences += _permutation_sentences(audit)
    noise = "Gaussian noise with the data's shapes and labels"
    if run.feature not in ("given", "published"):  # ready-made features have no spectrum
        noise = "Gaussian noise with the data's shapes, labels and average spectrum"
    sentences.append(
        f"As controls, we repeated the analysis on {noise}, and repeated both with the windows "
        "shuffled across trials."
    )
    sentences += _factor_sentences(audit)
    if audit.central.score is not None:
        electrodes = listed(audit.central.details.electrodes)
        sentences.append(
            "We also repeated the analysis at 8–20 Hz on the inner electrodes, which eyes and "
            f"muscle spoil least ({electrodes})."
        )
    return sentences


def _permutation_sentences(audit: AuditResults) -> Iterator[str]:
    """Say how the score was tested against chance, or why it was not."""
    test = audit.permutation
    if test.untestable == "design":
        units = UNIT_PLURALS[test.unit]
        yield f"The score could not be tested against chance, for lack of {units} to exchange."
    elif test.untestable:
        yield "The score was not tested against chance, which would have needed retraining."
    else:
        yield describe_test(test)
        if not test.exact:
            yield "That makes its p-value approximate."


def _factor_sentences(audit: AuditResults) -> Iterator[str]:
    """Say which factors were scored alone, tested and held fixed, and which were not."""
    factors = audit.all_factors
    scored = [name for name, factor in factors.items() if factor.score is not None]
    if scored:
        names = factor_names(scored)
        yield f"On the same folds, we predicted the class from each of these alone: {names}."
    if any(factor.p_value is not None for factor in factors.values()):
        yield "Those scores were tested by permutation, allowing for their number [@westfall1993]."
    held_fixed = [name for name, factor in factors.items() if factor.held_fixed]
    if held_fixed:
        in_turn = " in turn" if len(held_fixed) > 1 else ""
        yield (
            f"We tested whether the model still beat chance with {factor_names(held_fixed)} held "
            f"fixed{in_turn} [@shah2020]."
        )
    unscored = [name for name in factors if name not in scored]
    if unscored:
        yield f"The data did not allow a check of {factor_names(unscored)}."
