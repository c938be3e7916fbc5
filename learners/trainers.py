"""Making sense of what a user's function of (env, steps, seed) gives back.

It returns a policy, a list of (samples, policy) pairs, a `Result` or a learner, or it yields pairs.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from lqrnet.envs.controllers import Policy
from lqrnet.support import audit
from lqrnet.support.checks import whole_number


def counted(
    pairs: Sequence[tuple[int, Policy]], claimed: int, training: audit.Audit
) -> list[tuple[int, Policy]]:
    """Add to each pair the steps that were counted beyond the `claimed` total."""
    unreported = max(training.steps - whole_number("samples", claimed), 0)
    return [(whole_number("samples", step) + unreported, policy) for step, policy in pairs]


def policies_of(outcome: Any, steps: int, training: audit.Audit) -> Iterator[tuple[int, Policy]]:
    """Yield each policy with the steps that it took: as claimed, unless more were counted."""
    if isinstance(outcome, list):
        yield from counted(outcome, outcome[-1][0] if outcome else 0, training)
    elif isinstance(outcome, Iterator):
        while True:
            with audit.watching(training):
                pair = next(outcome, None)
            if pair is None:
                return
            yield max(whole_number("samples", pair[0]), training.steps), pair[1]
    else:
        yield training.steps or steps, outcome
