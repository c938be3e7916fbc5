"""How far the evidence supports a step from a starting gain towards a new one.

A step is safe if, on each of several plants that fit the samples, it costs less than the start in
an episode or in the long run, and hardly more at any horizon between the two.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from lqrnet.learners.fits.fitted_plant import FittedPlant
from lqrnet.learners.fits.horizons import HORIZONS, episode_costs
from lqrnet.support.arrays import Bools, Floats

SHARES = (1.0, 0.75, 0.5, 0.25, 0.125)
_TOLERATED = 1.05
#: Within fewer steps hardly any control pays off, so shorter episodes are judged as this long.
_SHORTEST_JUDGED = 64
_DRAWS = 16
#: Errors are drawn this much too large, so that a few draws stand for the posterior's tails.
_WIDENING = 2.0
#: Errors alone push the largest of many slow modes a few deviations past 1.
_CLEARLY = 4.0
#: Less evidence of an unstable start will do for a step that raises an episode's cost by less.
_LIKELY, _MILD_RISE = 2.0, 1.5
#: A step that divides an episode's cost by this much is worth the risk that so many draws object.
_GREAT_SAVING, _DISSENT = 4.0, 2

#: Maps a share of the step to (horizons, plants): how much the age of news multiplies the cost.
Staleness = Callable[[float], Floats]


class Verdict(NamedTuple):
    """Each plant's safe share of the step, and what speaks against the whole step."""

    shares: Floats
    too_slow: Bools  # even on the fitted plant, the step pays off only after an episode
    too_stale: Bools  # it would do on the fitted plant, if news were fresh
    rise: Floats  # the safe share's cost in an episode over the start's, on the fitted plant

    @classmethod
    def joined(cls, verdicts: Iterable["Verdict"]) -> "Verdict":
        return cls(*map(np.concatenate, zip(*verdicts, strict=True)))


def judged_steps(episode: int) -> int:
    """Return the horizon within which a step must do no harm."""
    return int(HORIZONS[max(episode, _SHORTEST_JUDGED) >= HORIZONS][-1])


def _at_length(steps: int, ratios: Floats) -> Floats:
    """Interpolate (horizons, plants) geometrically."""
    place = min(math.log2(steps), len(HORIZONS) - 1)
    below, above = ratios[math.floor(place)], ratios[math.ceil(place)]
    return np.asarray(below * (above / below) ** (place % 1))


def safe_shares(
    plants: FittedPlant,
    start: Floats,
    new: Floats,
    episode: int,
    staleness: Staleness,
    whole: Bools | bool = True,
) -> Verdict:
    """Judge a stack of plants. Where the start is clearly unstable, there is nothing to keep.

    Args:
        whole: Which plants are the whole network. What acts on a patch from outside can pass for
            an unstable mode, so a step on a patch must also pay off within an episode.
    """
    # Without noise the fit is exact, and its optimum needs no defence but the long run.
    first = np.where(plants.is_exact, len(HORIZONS) - 1, int(math.log2(judged_steps(episode))))
    horizons, each = np.arange(len(HORIZONS))[:, None], np.arange(len(new))

    def is_better(costs: Floats, of_start: Floats) -> Bools:
        # Of a start that is unstable, only the cost in an episode is worth keeping.
        counted = np.where(np.isinf(of_start[-1]), horizons == first, horizons >= first)
        with np.errstate(all="ignore"):
            ratios = np.where(np.isinf(of_start), 0, costs / of_start)
        hardly_more = np.all(ratios <= _TOLERATED, axis=0, where=counted)
        less = np.any(ratios <= 1 + 1e-9, axis=0, where=horizons >= first)
        return np.asarray(hardly_more & less)

    doubted = plants.doubted()
    plausible = [doubted, *doubted.draw(_DRAWS, _WIDENING)]
    stale_start = staleness(0.0)
    of_start = [episode_costs(plant, start) * stale_start for plant in plausible]
    shares, rise = np.zeros(len(new)), np.ones(len(new))
    for share in SHARES:
        gain, stale = start + share * (new - start), staleness(share)
        fitted = episode_costs(doubted, gain) * stale
        in_episode, to_beat = fitted[first, each], of_start[0][first, each]
        safe = (shares == 0) & is_better(fitted, of_start[0])
        dissent_left = np.where(in_episode < to_beat / _GREAT_SAVING, _DISSENT, 0)
        for plant, costs in zip(plausible[1:], of_start[1:], strict=True):
            if safe.any():
                dissent_left -= ~is_better(episode_costs(plant, gain) * stale, costs)
                safe &= dissent_left >= 0
        if share == 1 and not safe.all():
            needed = np.where(in_episode < _MILD_RISE * to_beat, _LIKELY, _CLEARLY)
            unstable = np.isinf(stale_start[-1]) | _is_unstable(plausible, start, needed)
            safe |= unstable & (whole | (in_episode < to_beat))
        shares[safe] = share
        with np.errstate(all="ignore"):
            rise[safe] = _at_length(episode, fitted / of_start[0])[safe]
        if shares.all():
            break

    fresh, stale = episode_costs(doubted, new), staleness(1.0)
    fresh_is_better = is_better(fresh, of_start[0])
    return Verdict(
        shares,
        too_slow=~fresh_is_better & (fresh[-1] < of_start[0][-1]),
        too_stale=fresh_is_better & ~is_better(fresh * stale, of_start[0]),
        rise=rise,
    )


def _is_unstable(plausible: list[FittedPlant], gain: Floats, deviations: Floats) -> Bools:
    """Whether the fitted loop's spectral radius lies so many standard errors above 1."""
    loops = np.array([plant.A - plant.B @ gain for plant in plausible])
    fitted, *drawn = np.abs(np.linalg.eigvals(loops)).max(axis=-1)
    error = np.sqrt(np.mean((drawn - fitted) ** 2, axis=0)) / _WIDENING
    return np.asarray(fitted - 1 > deviations * error)
