"""Whether any policy stabilises the plant, told from what the plant does under it.

A policy that answers a huge start as it does a tiny one, in proportion, is linear. Its loop runs
without noise or limits, and the rate of the slowest mode is fitted. Any other plays a long episode
with the env's noise. If the state neither escapes nor settles, it is put far out along its drift,
to see whether it comes back.
"""

import itertools
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import NamedTuple

import numpy as np

from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.parallel import base_env
from lqrnet.envs.settings import Settings
from lqrnet.scoring.episodes import play
from lqrnet.scoring.preparing import Prepared
from lqrnet.scoring.references import NO_LIMIT
from lqrnet.scoring.stability import (
    DIED_OUT,
    MAX_FITTED_STATES,
    fitted_growth,
    stabilities,
    state_scale,
    stays_linear,
)
from lqrnet.scoring.user_code.callables import left_as_found
from lqrnet.scoring.user_code.snapshot import Snapshot
from lqrnet.scoring.user_code.tap import Tap
from lqrnet.support import audit
from lqrnet.support.arrays import Floats

_MIN_STEPS, _MAX_STEPS, _CHEAP_ACTIONS = 256, 2048, 2**14
_COMPARED_STEPS, _FIRST_FIT = 64, 128
_MAX_KEPT_FLOATS = 2**22
_BLOWN_UP = 1e20  # times the start, which float32 still holds
_ESCAPED = 100  # times the state's limit
_MARGINAL = 1e-7  # a decay per step that round-off could give


class _Stop(BaseException):
    """Ends a run early, past any `except Exception` in a user's wrapper."""


class _Runs(NamedTuple):
    """Episodes of `steps`, after each of which the policy is put back to `state`."""

    prepared: Prepared
    steps: int
    state: Snapshot

    @property
    def settings(self) -> Settings:
        return self.prepared.settings

    @property
    def far(self) -> Floats:
        """For each state, a size that a sound loop does not dwell at."""
        return np.maximum(self.settings.state_limits, 30 * state_scale(self.settings))

    def run(
        self,
        ends: Callable[[Floats], bool],
        start: Floats | None = None,
        *,
        seed: int = 0,
        clipped: bool = True,
    ) -> bool:
        """Show `ends` each state until it says so, and return whether the actions stayed finite.

        States have no limit. A run from a given `start` has no noise.
        """
        policy, env, view, batched, _ = self.prepared
        batch = BatchEnv(self.settings, 1, view) if batched else None
        base = base_env(env)
        simulator = (batch or base).simulator

        def note() -> None:
            if ends(simulator.states[0]):
                raise _Stop

        with nullcontext() if batch else left_as_found(env), np.errstate(all="ignore"):
            (simulator if batch else base).max_cycles, plant = self.steps, simulator.plant
            plant.limit[: self.settings.network.n_states if clipped else None] = NO_LIMIT
            if start is not None:
                plant.init_mean[:], plant.init_std[:], plant.noise_std[:] = start, 0.0, 0.0
                plant.sensor_std[:] = 0.0
            try:
                if not (batched and batch):
                    return not Tap(policy, env, (seed,), 0).play(note).diverged[0]
                first = batch.reset([seed])
                note()
                return not play(batch, batched.actor(batch.view), first, note).diverged[0]
            except _Stop:
                return True
            finally:
                self.state.restore()


@audit.unwatched()
def is_stable(prepared: Prepared, episodes: int, state: Snapshot) -> bool | None:
    """Return the verdict, for work in proportion to that of scoring so many episodes.

    Args:
        state: What to put the policy back to after each run.
    """
    settings = prepared.settings
    if prepared.batched:
        (exact,) = stabilities([prepared.batched], settings, prepared.view)
        if exact is not None:
            return exact
    affordable = max(
        episodes * settings.max_cycles // 4, _CHEAP_ACTIONS // settings.network.n_agents
    )
    steps = int(np.clip(affordable, _MIN_STEPS, _MAX_STEPS))
    runs = _Runs(prepared, steps, state)
    # A policy need not cope with states beyond the limits, or steps beyond max_cycles.
    with suppress(Exception):
        # Short numbers cut off tiny and huge readings alike, which would pass for a linear loop.
        is_fine = stays_linear(settings, prepared.view)
        if is_fine and (linear := _linear_verdict(runs)) is not None:
            return linear
    with suppress(Exception), np.errstate(invalid="ignore"):
        return _long_verdict(runs)
    return None


def _linear_verdict(runs: _Runs) -> bool | None:
    """Return None if the loop is not linear, or if its slowest mode does not show."""
    scale, links = state_scale(runs.settings), runs.settings.links
    direction = scale * np.random.default_rng(0).normal(size=len(scale))
    # Of opposite signs, below any dead zone and beyond any saturation.
    tiny, huge = -1e-3, 1e3 * float((runs.far / scale).max())
    expected: list[Floats] = []

    def is_long_enough(x: Floats) -> bool:
        expected.append(x / scale / tiny)
        return len(expected) == _COMPARED_STEPS

    runs.run(is_long_enough, tiny * direction, clipped=False)
    sizes: list[float] = []
    states: list[Floats] = []
    rates: list[float | None] = []
    verdict, wait = None, 8 + links.longest_wait * runs.settings.network.n_agents

    def is_decided(x: Floats) -> bool:
        nonlocal verdict
        step, x = len(sizes), x / scale / huge
        sizes.append(np.abs(x).max())
        if step < len(expected) and not np.abs(x - expected[step]).max() <= 1e-4 * max(sizes):
            return True
        if sizes[-1] > _BLOWN_UP or max(sizes[-wait:]) < DIED_OUT:
            verdict = bool(sizes[-1] < DIED_OUT)
        elif len(x) <= MAX_FITTED_STATES:
            states.append(x)
            if step >= _FIRST_FIT and step.bit_count() == 1:
                rates.append(_slowest_rate(np.array(states[step // 2 :]), links.period))
                verdict = _agreed_verdict(rates)
        return verdict is not None

    runs.run(is_decided, huge * direction, clipped=False)
    return verdict


def _slowest_rate(states: Floats, period: int) -> float | None:
    """Fit the growth per step. Stacked states stand in for whatever the policy remembers."""
    lag = max(len(states) // 16 // period, 1) * period
    count = len(states) - 4 * lag
    if count < 4 * period:
        return None
    earlier, later = (
        np.hstack([states[k * lag : k * lag + count : period] for k in range(first, first + 4)])
        for first in (0, 1)
    )
    growth = fitted_growth(earlier, later, precision=1e-6)
    return float(np.log(growth)) / lag if growth else None


def _agreed_verdict(rates: list[float | None]) -> bool | None:
    """One fit can take a mix of modes for a single one, so the last two must agree."""
    before, now = [None, *rates][-2:]
    if before is None or now is None:
        return None
    if min(before, now) > -_MARGINAL and now > 0.9 * before - _MARGINAL:
        return False
    return True if now < -_MARGINAL and abs(now - before) < 0.1 * abs(now) else None


def _long_verdict(runs: _Runs) -> bool:
    # Saturating inputs cannot hold every start, so one escape is not enough.
    episodes = (_states_within(runs, _ESCAPED, seed=seed) for seed in range(3))
    states = next((states for states in episodes if not _has_escaped(states)), None)
    if states is None:
        return False
    late = states[len(states) // 4 :]
    if not (drift := _slow_part(late)).any():
        return True

    drift, least, stayed_out = drift / np.abs(drift).max(), 4 * np.abs(late).max(), False
    for push in np.unique(np.geomspace(max(least, 1e-6), max(least, 1.0), 3))[::-1]:
        pushed = _states_within(runs, _ESCAPED * push, push * drift)
        if len(pushed) < len(states) // 4:
            continue  # too far out for saturating inputs, as the episode showed no such speed
        if _comes_back(pushed / push):
            return True
        stayed_out = True
    return not stayed_out and bool(np.abs(late).max() < 1)


def _slow_part(states: Floats) -> Floats:
    """Return a direction in which the states drift or ring, or zero if all soon forget the past."""
    means = np.array([stretch.mean(axis=0) for stretch in np.array_split(states, 6)])
    if (means.var(axis=0) > 0.25 * states.var(axis=0)).any():
        return means[-1]
    powers = np.sort(np.abs(np.fft.rfft(states, axis=0)[1:]) ** 2, axis=0)
    rings = (powers[-3:].sum(axis=0) > 0.25 * powers.sum(axis=0)).any()
    return states[-1] * rings


def _has_escaped(states: Floats) -> bool:
    if not np.abs(states[-1]).max() < _ESCAPED:
        return True
    early, _, late = np.array_split(np.abs(states).max(axis=1), 3)
    return bool(late.min() > 1 or late[-1] > _ESCAPED**2 * early.max() > 0)


def _comes_back(states: Floats) -> bool:
    """Say whether states that start at a size of 1 shrink, by more than chance would have them."""
    sizes = np.array([np.abs(stretch).max() for stretch in np.array_split(states, 16)])
    changes = np.diff(sizes[4:])
    is_steady = changes.mean() < -changes.std() - 1e-6
    return bool(is_steady or sizes[-5:].max() < max(0.8 * sizes[1:6].max(), 0.3))


def _states_within(runs: _Runs, bound: float, start: Floats | None = None, seed: int = 0) -> Floats:
    """Return states at even steps, in units of `far`. If they pass `bound`, the last is inf."""
    far, steps = runs.far, itertools.count()
    states: list[Floats] = []
    stride = min(runs.steps * len(far) // _MAX_KEPT_FLOATS + 1, runs.steps // 64)

    def has_passed(x: Floats) -> bool:
        passed = not np.abs(x / far).max() < bound
        if next(steps) % stride == 0 or passed:
            states.append(x / far + (np.inf if passed else 0))
        return passed

    if not runs.run(has_passed, None if start is None else start * far, seed=seed):
        states.append(np.full(len(far), np.inf))
    return np.array(states)
