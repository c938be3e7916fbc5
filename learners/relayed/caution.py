"""Holding a relay learner's last fit back to what its evidence supports, and saying why."""

import numpy as np

from lqrnet.learners.fits.safe_steps import Verdict, judged_steps
from lqrnet.learners.relayed.predictive import Parts
from lqrnet.support.arrays import Bools, Floats

_NOTABLE_RISE = 1.1


def part_way(start: Parts, new: Parts, shares: Floats) -> Parts:
    """Move each agent's feedback by its share. One that moves at all takes its new model."""
    share = shares[:, None, None]
    gains, _, *laws = (
        np.where(share == 1, last, first + share * (last - first))
        for first, last in zip(start, new, strict=True)
    )
    return gains, np.where(share > 0, new[1], start[1]), *laws


def explanation(verdict: Verdict, acting: Bools, episode: int) -> str | None:
    """Say how far the agents went and why, unless all of them went the whole way."""
    shares, held = verdict.shares[acting], acting & (verdict.shares < 1)
    if not held.any():
        return None
    if not shares.any():
        outcome = "it keeps its start"
    elif shares.min() == shares.max():
        outcome = f"it goes only {shares[0]:.0%} of the way from its start to the fitted gain"
    else:
        outcome = f"{held.sum():,} of {len(shares):,} agents stop short of the fitted gain"
    if verdict.too_stale[held].all():
        cause = "on news this old, the fitted gain costs more. Raise hops, or use team-model"
    elif verdict.too_slow[held].all():
        cause = (
            f"the fitted gain costs more over {judged_steps(episode):,} steps, and may pay off "
            f"only later. If the long run is what counts, raise max_cycles and steps a lot"
        )
    else:
        cause = "the samples do not show that the fitted gain is better. Raise steps"
    return f"{outcome}: {cause}"


def late_payoff(verdict: Verdict, acting: Bools, episode: int) -> str | None:
    """Say so if the step that was taken serves the long run at the expense of an episode."""
    if not np.median(verdict.rise[acting]) > _NOTABLE_RISE:
        return None
    return (
        f"its gain is made for the long run, and may cost more than its start in an episode of "
        f"{episode:,} steps. To see it pay off, raise max_cycles"
    )
