"""A floor from who can have which reading when. It allows for sensors and correlated noise.

Agents pass on all that they know. An agent whose reading another's input has moved is also told
all that the other knew then, so no real agent knows more. They can then take the inputs' effect
off their readings, and what they know no longer depends on the policy. The floor is the central
LQG cost, plus the `excess` for the readings that they lack (Lamperski and Doyle, 2015).

Each shortcut tells the agents more, so the result stays a bound. Readings reach everyone at some
age, and a long episode is cut into pieces, at whose start everyone has all earlier readings.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from lqrnet.exact.bound import Floor
from lqrnet.exact.excess import least_excess
from lqrnet.exact.horizons import Problem
from lqrnet.exact.influence import sensing_lags
from lqrnet.exact.kalman import Sensing
from lqrnet.exact.lqg import Central, Episode, Stretch
from lqrnet.exact.multipliers import ByCovariances, ByProjection, Multipliers
from lqrnet.exact.optimum import dense_matrices
from lqrnet.links import Links
from lqrnet.links.news import ages_of_news
from lqrnet.network import Network
from lqrnet.support.arrays import Bools, Floats, Ints, dense

MAX_SIZE = 128  # states, inputs or outputs
_MAX_LAGS, _FIRST_LAGS = 256, 16
_MAX_WORK = 3e11  # operations for one number of lags: some seconds
_MAX_BAND = 2**23  # floats
_MAX_PIECES = 40
_MIN_ITERATIONS, _MAX_ITERATIONS = 8, 1000
#: Shares of the floor: at which to stop on fixed and on lossy links, and above which it is loose.
_EXACT, _ROUGH, _LOOSE = 1e-9, 2e-3, 5e-3
#: Below the first, readings nearly repeat each other. Below the second, they cannot be whitened.
_INDEPENDENT, _INVERTIBLE = 0.03, 1e-6
_LOSS_SAMPLES = 8000  # agents times steps
_RARE = 3e-3  # under loss, the oldest news of this share counts as arrived
_CONFIDENCE = 0.97725  # two standard errors
_UNSURE = 0.05  # a floor is loose if they are more than this share of it


class _Piece(NamedTuple):
    """Some steps that are solved together, and count `weight` times."""

    stretch: Stretch
    ages: Ints  # (steps, sources, agents, patterns): of the newest reading that each agent has
    weight: float
    cyclic: bool = False
    #: Whether earlier steps are cut off, whose readings everyone is then given.
    is_cut: bool = False


class _Estimate(NamedTuple):
    excess: float
    #: What to take off for the luck of the losses.
    margin: float
    #: What the last iterations still added.
    progress: float


def reading_floor(
    network: Network,
    links: Links,
    hops: float,
    noise_stds: Floats,
    sensor_stds: Floats,
    episode: Episode | None,
) -> Floor:
    """Return the floor of an episode, or per step if that is None.

    Raises:
        ValueError: The plant is too large, or too slow for episodes so long.
    """
    if max(network.n_states, network.n_inputs, network.n_outputs) > MAX_SIZE:
        raise ValueError(f"this floor is limited to {MAX_SIZE} states, inputs and outputs")
    problem = Problem(*dense_matrices(network, "the floor"))
    sensing = Sensing(problem.A, dense(network.C), dense(network.G) * noise_stds, sensor_stds)
    central = Central(problem, sensing, episode)
    if not math.isfinite(central.cost):
        raise ValueError("the central controller's cost overflows")
    if hops == math.inf or central.cost <= 0:
        return Floor(central.cost)
    pieces = _pieces(network, links, int(hops), central, episode)
    if not pieces:
        return Floor(central.cost, loose=True)
    excess = _Search(network, pieces, central.cost, links.is_random).excess()
    return excess._replace(cost=central.cost + excess.cost)


def _pieces(
    network: Network, links: Links, hops: int, central: Central, episode: Episode | None
) -> list[_Piece]:
    """Return the pieces of an episode or of the long run, or none if they would be too many."""
    lags, rng = sensing_lags(network), np.random.default_rng(0)
    period, agents = links.period, network.n_agents
    if episode is None and not links.is_random:
        warm_up = math.ceil(_MAX_LAGS / period) * period
        ages = ages_of_news(links, hops, lags, range(warm_up + period), 1, rng)[warm_up:]
        return [_Piece(central.stretch(0, period), ages, 1 / period, cyclic=True)]

    # Long pieces lose less at their cuts, but leave room for fewer lags.
    longest = np.clip(2**16 // (network.n_inputs * network.n_outputs), 100, 500)
    length = math.ceil(longest / period) * period
    endless = {range(length): 1 / length}
    spans = _spans(episode.steps, length, central.steady) if episode else endless
    if len(spans) > _MAX_PIECES:
        return []
    steps = sum(len(span) * weight for span, weight in spans.items())
    pieces = []
    for span, weight in spans.items():
        samples = _LOSS_SAMPLES * weight / steps / agents
        patterns = int(np.clip(math.ceil(samples), 2, 256)) if links.is_random else 1
        ages = ages_of_news(links, hops, lags, span, patterns, rng)
        is_cut = episode is None or span.start > 0
        pieces.append(_Piece(central.stretch(span.start, len(span)), ages, weight, is_cut=is_cut))
    return pieces


def _spans(steps: int, length: int, steady: range) -> dict[range, float]:
    """Cut an episode into spans, and count those among the steady steps as copies of the first."""
    first = math.ceil(steady.start / length) * length
    copies = max((steady.stop - first) // length, 0)
    skipped = range(first + length, first + copies * length) if copies else range(steps, steps)
    starts = [*range(0, skipped.start, length), *range(skipped.stop, steps, length)]
    return {
        range(start, min(start + length, steps)): max(copies, 1) if start == first else 1
        for start in starts
    }


class _Search:
    """Finds the excess of all pieces, letting ever older readings be missing."""

    def __init__(self, network: Network, pieces: list[_Piece], central: float, lossy: bool) -> None:
        self._network, self._pieces, self._central, self._lossy = network, pieces, central, lossy
        self._steps = sum(len(piece.ages) * piece.weight for piece in pieces)
        self._columns = sum(len(piece.ages) * piece.ages.shape[-1] for piece in pieces)
        reads, acts = network.outputs.sizes > 0, network.inputs.sizes > 0
        ages = np.concatenate([piece.ages[:, reads][:, :, acts].ravel() for piece in pieces])
        #: The ages above zero, between agents that read and agents that act.
        self._delays = ages[ages > 0]
        self._found = {0: _Estimate(0.0, 0.0, 0.0)}  # by the number of lags

    def excess(self) -> Floor:
        if not self._delays.size:
            return Floor(0.0)
        needed = int(np.quantile(self._delays, 1 - _RARE * self._lossy, method="higher"))
        lags = min(needed, _FIRST_LAGS)
        while lags > 1 and self._iterations(lags) < 4 * _MIN_ITERATIONS:
            lags //= 2
        while lags and not self._can_estimate(lags):
            lags //= 2
        while 0 < lags < min(needed, _MAX_LAGS):
            more = min(2 * lags, needed, _MAX_LAGS)
            enough = self._precision(more) * (self._central + self._found[lags].excess)
            if self._still_to_gain(lags, needed) <= enough or not self._can_estimate(more):
                break
            lags = more

        shortfall = self._still_to_gain(lags, needed)
        excess = max(estimate.excess - estimate.margin for estimate in self._found.values())
        last, floor = self._found[lags], self._central + excess
        cuts = sum(piece.weight for piece in self._pieces if piece.is_cut)
        shortfall += excess * cuts * np.minimum(self._delays, lags).mean() / self._steps
        shortfall += 4 * last.progress
        return Floor(excess, bool(shortfall > _LOOSE * floor or last.margin > _UNSURE * floor))

    def _can_estimate(self, lags: int) -> bool:
        if lags not in self._found:
            with contextlib.suppress(OverflowError):
                self._found[lags] = self._estimate(lags)
        return lags in self._found

    def _still_to_gain(self, lags: int, needed: int) -> float:
        """Guess what further lags would add, if their gains fade as they have so far."""
        if lags == needed:
            return 0.0
        half = lags // 2
        if not (half and self._can_estimate(half)):
            return math.inf
        earlier = self._found[half].excess
        gain = max(self._found[lags].excess - earlier, 0.0)
        fading = gain / earlier if gain < earlier else 1.0
        blocks = math.ceil((needed - lags) / half)
        return gain * float((fading ** np.arange(1, blocks + 1)).sum())

    def _precision(self, lags: int) -> float:
        return _ROUGH if self._lossy or self._iterations(lags) < _MAX_ITERATIONS else _EXACT

    def _iterations(self, lags: int) -> int:
        """Return how many iterations the work allows."""
        n, m, p = self._network.n_states, self._network.n_inputs, self._network.n_outputs
        if lags * m * p * max(piece.ages[:, 0, 0].size for piece in self._pieces) > _MAX_BAND:
            return 0
        per_column = 8 * (m * (n + p) ** 2 + p * (n + m) ** 2) + 2000 * m * p
        work = lags * (self._columns * per_column + 3e6 * len(self._pieces))
        return min(int(_MAX_WORK / work), _MAX_ITERATIONS)

    def _estimate(self, lags: int) -> _Estimate:
        iterations = self._iterations(lags)
        if iterations < _MIN_ITERATIONS:
            raise OverflowError("so many lags would take too long")
        tolerance = self._precision(lags) / 4 * self._central / self._steps
        mean, progress, variances, freedoms = 0.0, 0.0, [], []
        for piece in self._pieces:
            unknown = self._unknown(piece, lags)
            multipliers = self._multipliers(piece, unknown)
            steps, patterns = len(piece.ages), piece.ages.shape[-1]
            found = least_excess(
                piece.stretch, multipliers, unknown.shape, tolerance * steps, iterations
            )
            mean += piece.weight * found.shares.sum() / patterns
            progress += piece.weight * found.progress
            if self._lossy:
                # Steps that lie further apart than the lags meet nearly independent losses.
                blocks = np.array_split(found.shares, max(steps // (2 * lags), 1))
                spreads = [block.sum(axis=0).var(ddof=1) for block in blocks]
                variances += [piece.weight**2 * spread / patterns for spread in spreads]
                freedoms += [patterns - 1] * len(blocks)
        if not math.isfinite(mean):
            raise OverflowError("the plant grows too much in so many steps")
        return _Estimate(float(mean), _margin(np.array(variances), np.array(freedoms)), progress)

    def _unknown(self, piece: _Piece, lags: int) -> Bools:
        """Return the band of the readings that each input lacks."""
        ages = piece.ages[:, self._network.outputs.owner][:, :, self._network.inputs.owner]
        return np.ascontiguousarray(np.arange(lags).reshape(-1, 1, 1, 1, 1) < ages)

    def _multipliers(self, piece: _Piece, unknown: Bools) -> Multipliers:
        stretch = piece.stretch
        independence = min(update.independence for update in stretch.updates)
        if independence < _INDEPENDENT:
            work = _MAX_WORK / len(self._pieces)
            try:
                return ByProjection(stretch, unknown, cyclic=piece.cyclic, max_work=work)
            except OverflowError:
                if independence < _INVERTIBLE:
                    raise
        return ByCovariances(stretch, unknown)


def _margin(variances: Floats, freedoms: Floats) -> float:
    """Return what to take off a sum of means, so that luck is unlikely to leave it too high.

    This is Student's interval, with Welch's degrees of freedom.
    """
    from scipy.special import stdtrit

    if not variances.any():
        return 0.0
    shares = variances / variances.sum()
    freedom = 1 / (shares**2 / freedoms).sum()
    return float(stdtrit(freedom, _CONFIDENCE) * math.sqrt(variances.sum()))
