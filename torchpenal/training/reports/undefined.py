"""What to say of a constraint whose value is NaN."""

from torchpenal.errors import listing
from torchpenal.training.reports.results import Evaluation

CAUSES = (
    "a mean over no rows, as when a class or a group is absent; a division by zero; or a log or "
    "root of a number that is not positive"
)


def undefined_message(evaluation: Evaluation) -> str | None:
    """The constraints that are NaN and their agents, if there are any."""
    for result in evaluation.results:
        if result.unknown:
            return (
                f"The value of {result.local.name!r} is unknown, so it does not count as met: "
                f"{result.unknown}."
            )
    places = [
        f"{result.local.name!r}{result.place(result.holders[undefined].tolist())}"
        for result in evaluation.results
        if (undefined := result.violations.isnan()).any()
    ]
    if not places:
        return None
    verdict = f"The value of {listing(places)} is NaN, so it does not count as met."
    if any(result.undefined_output for result in evaluation.results):
        return (
            f"{verdict} The model's outputs are NaN, or differ by inf - inf, on some samples, so "
            "they predict no class. Look for a NaN or an overflow in its inputs and weights."
        )
    return (
        f"{verdict} Look for a NaN in "
        f"the data; {CAUSES}. An inequality can return -inf where it does not apply."
    )
