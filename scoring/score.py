"""A score, and the doubts that go with it."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from lqrnet.envs.settings import Settings
from lqrnet.exact.floor import BITS_IGNORED, may_be_out_of_reach
from lqrnet.scoring.episodes import Episodes
from lqrnet.scoring.intervals import NO_INTERVAL, ratio_interval
from lqrnet.scoring.references import Optimum, floor_ratio, foresight_ratio

#: A ratio is below the floor if, with this confidence, it is less than this share of it.
_SURE, _BELOW = 0.999, 0.99
#: Episodes are short for a plant if a controller that knows their end saves this share over K*.
_SHORT = 0.1
_OFTEN_CLIPPED = 0.01
_NOTABLE_FLOOR = 1.05
ROUGH_FLOOR = "The floor is a rough one for this env, so the gap may be overstated."


@dataclass(frozen=True)
class Score:
    """A policy's cost beside the optimum's, on the same starts and the same noise.

    Attributes:
        cost: Mean team cost of an episode, with the charge for any blow-up.
        optimal_cost: The same for u = -K* x on the true global state, without limits.
        ratio: `cost / optimal_cost`.
        interval: The ratio's 95% confidence interval. It is (0, inf) if episodes are too few.
        diverged: Share of episodes that passed `state_limit` or had a non-finite action.
        traffic: Floats per link, direction and step.
        floor: The least ratio that the env's sensors, links and view allow, for its starts and
            episode length. None above 300 states or inputs, and where limits make it void.
        gap: `ratio / floor`. Nothing legal lies below 1, beyond sampling error.
        local: Whether each action depends only on that agent's own observations, and on those
            within `reach`. None if that cannot be told.
        bits: As `traffic`, in bits.
        warnings: Sentences on why the score cannot be taken at face value, if there are any.
        stable: Whether the policy stabilises the plant: exactly, without limits, if it is linear,
            and otherwise in a long episode. None if that cannot be told.
        below_floor: Whether the gap lies further below 1 than sampling error can explain.
        long_run_gap: The gap of an endless episode without limits, which has no sampling error. It
            is inf if the loop is unstable. Only lqrnet's linear controllers have one, where there
            is noise and the links have no random loss, jitter or schedule, and no numbers of under
            16 bits.
        remarks: Sentences on how to read a score that is sound.
    """

    cost: float
    optimal_cost: float
    ratio: float
    interval: tuple[float, float]
    diverged: float
    traffic: float
    episodes: int
    floor: float | None = None
    gap: float | None = None
    local: bool | None = None
    bits: float | None = None
    warnings: tuple[str, ...] = ()
    stable: bool | None = None
    below_floor: bool = False
    long_run_gap: float | None = None
    remarks: tuple[str, ...] = ()


def make_score(
    played: Episodes,
    best: Optimum,
    settings: Settings,
    hops: float,
    local: bool | None,
    stable: bool | None,
    doubts: Iterable[str] = (),
) -> Score:
    ratio, diverged = float(played.cost.mean() / best.cost.mean()), float(played.diverged.mean())
    interval = ratio_interval(played.cost, best.cost)
    warnings = [*doubts, *_doubts(settings, best, diverged, local)]

    bound = None if best.escaped else floor_ratio(settings, hops)
    floor = bound.cost if bound else None
    means = "with these sensors and links" if settings.has_sensors else "on these links"
    if floor and diverged and ratio < floor:
        floor = None
        warnings.append(f"There is no gap: {means}, episodes cannot stay within state_limit.")
    elif bound and bound.loose:
        warnings.append(ROUGH_FLOOR)
    if floor and settings.links.bits is not None and hops < math.inf:
        warnings.append(BITS_IGNORED)
    below_floor = ratio_interval(played.cost, best.cost, _SURE)[1] < _BELOW * (floor or 0)
    if below_floor:
        sources = "the sensors read and the links" if settings.has_sensors else "the links"
        warnings.append(
            f"The gap is clearly below 1, which is impossible {means}: something tells the "
            f"agents more than {sources} carry, or changes the plant."
        )
    if interval == NO_INTERVAL:
        warnings.append("There are too few episodes for an interval, so the ratio may be far off.")

    per_link = played.exchanges.sum() * max(settings.links.count, 1)
    return Score(
        cost=float(played.cost.mean()),
        optimal_cost=float(best.cost.mean()),
        ratio=ratio,
        interval=interval,
        diverged=diverged,
        traffic=float(played.traffic.sum() / per_link),
        episodes=len(best.cost),
        floor=floor,
        gap=ratio / floor if floor else None,
        local=local,
        bits=float(played.bits.sum() / per_link),
        warnings=tuple(warnings),
        stable=stable,
        below_floor=below_floor,
        remarks=tuple(remarks_on_floor(settings, floor, hops)),
    )


def remarks_on_floor(settings: Settings, floor: float | None, hops: float) -> Iterator[str]:
    """Say so if the floor matters, and may be out of reach."""
    if floor is None or floor < _NOTABLE_FLOOR or hops == math.inf:
        return
    if may_be_out_of_reach(settings.network, settings.links, int(hops), settings.sensor_stds):
        yield "The plant spreads news faster than the links do, so the floor may be out of reach."


def _doubts(
    settings: Settings, best: Optimum, diverged: float, local: bool | None
) -> Iterator[str]:
    if local is False:
        yield (
            "The policy is not local: with its wrappers, some agent acts on more than its own "
            "observations. The floor does not bind such a policy. If it mixes those of nearby "
            "agents on purpose, its reach must cover the farthest of them."
        )
    if local is None:
        yield (
            "It could not be told whether each agent acts only on its own observations. The policy "
            "may draw unseeded random numbers, hold state that cannot be put back, or have a "
            "memory and too few episodes."
        )
    if best.escaped:
        yield (
            f"The limits bind on the optimum too: it passes state_limit in {best.escaped:.0%} of "
            f"the episodes, but is scored without limits. So the ratio says little, and there is "
            f"no gap. Raise state_limit."
        )
    elif best.clipped > _OFTEN_CLIPPED:
        yield (
            f"The limits bind on the optimum too: {best.clipped:.0%} of its inputs pass "
            f"action_limit, but it is scored without limits. No policy may come near the floor."
        )
    if diverged:
        yield f"{diverged:.1%} of the episodes blew up, and the cost includes the charge for that."
    central = foresight_ratio(settings)
    if central and central < 1 - _SHORT:
        where = " on the true state" if settings.has_sensors else ""
        who = "the best controller for an endless one" if settings.has_sensors else "K*"
        yield (
            f"Episodes are short for this plant: over {settings.max_cycles:,} steps, a ratio of "
            f"{central:.2g} is possible{where}, as K* plans for ever. The floor plans for the "
            f"episode's end, so even {who} has a gap above 1. Raise max_cycles, or go by "
            f"long_run_gap if there is one."
        )
