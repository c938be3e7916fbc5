"""Playing seeded episodes on the batch simulator, and what is noted of each."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.settings import Settings
from lqrnet.envs.views.view import View, ViewFactory
from lqrnet.support.arrays import MAX_DENSE_STATES, Floats
from lqrnet.support.checks import whole_number

MAX_EPISODES = 10**6
MAX_STEPS_PER_EPISODE = 10**7
MAX_STEPS = 10**9
_STATES_AT_ONCE = 2**14

Seeds = tuple[int, ...]


class Episodes(NamedTuple):
    cost: Floats
    diverged: Floats
    traffic: Floats
    bits: Floats
    exchanges: Floats

    @classmethod
    def empty(cls, count: int) -> "Episodes":
        return cls(*np.zeros((len(cls._fields), count)))

    def note(self, episodes: Any, view: View, copies: Any, *, broken: bool = False) -> None:
        """Take the figures of `copies`. An action that is not finite is charged as a blow-up."""
        simulator = view.simulator
        step = simulator.channel.step[copies]
        charge = (
            (simulator.max_cycles - step + 1) * simulator.plant.worst_cost.sum() if broken else 0
        )
        self.cost[episodes] = simulator.copies.episode_cost[copies] + charge
        self.diverged[episodes] = broken | simulator.copies.terminated[copies] & (step > 0)
        self.traffic[episodes] = simulator.channel.traffic[copies]
        self.bits[episodes] = view.bits[copies]
        self.exchanges[episodes] = step + 1


def episode_seeds(settings: Settings, episodes: int | None, seed: int) -> Seeds:
    """Return a seed per episode. A large network averages over its agents, and so needs fewer."""
    if episodes is None:
        episodes = int(np.clip(100 * MAX_DENSE_STATES // settings.network.n_states, 5, 100))
    count = whole_number("episodes", episodes, 1, MAX_EPISODES)
    if settings.max_cycles > MAX_STEPS_PER_EPISODE or count * settings.max_cycles > MAX_STEPS:
        raise ValueError(
            f"scoring is limited to {MAX_STEPS_PER_EPISODE:,} steps an episode and {MAX_STEPS:,} "
            f"in all, but max_cycles is {settings.max_cycles:,} and episodes is {count:,}"
        )
    sequence = np.random.SeedSequence(whole_number("seed", seed, high=2**64))
    return tuple(sequence.generate_state(count).tolist())


def batches(
    settings: Settings, seeds: Seeds, view: ViewFactory = View, at_once: int | None = None
) -> Iterator[tuple[BatchEnv, slice]]:
    """Yield a batch for each stretch of `seeds`, so that memory does not grow with their number."""
    size, batch = at_once or max(_STATES_AT_ONCE // settings.network.n_states, 1), None
    for first in range(0, len(seeds), size):
        count = min(size, len(seeds) - first)
        if batch is None or batch.num_envs != count:
            batch = BatchEnv(settings, count, view)
        yield batch, slice(first, first + count)


def play(batch: BatchEnv, act: Callable[[Floats], Floats], observations: Floats) -> Episodes:
    """Finish the episode that each copy has just begun."""
    played, playing = Episodes.empty(batch.num_envs), np.ones(batch.num_envs, bool)
    actions = np.zeros_like(batch.simulator.actions)
    while playing.any():
        with np.errstate(over="ignore", invalid="ignore"):
            actions[..., : batch.network.inputs.widest] = act(observations)
        if not np.isfinite(actions).all():
            broken = ~np.isfinite(actions).all(axis=(1, 2))
            played.note(playing & broken, batch.view, playing & broken, broken=True)
            actions[broken], playing[broken] = 0.0, False
        observations, _, terminated, truncated, _ = batch.step(actions, restart=False)
        if (ended := playing & (terminated | truncated)).any():
            played.note(ended, batch.view, ended)
            playing &= ~ended
    return played


def play_all(
    settings: Settings,
    seeds: Seeds,
    actor: Callable[[View], Callable[[Floats], Floats]],
    view: ViewFactory = View,
    at_once: int | None = None,
) -> Episodes:
    parts = [
        play(batch, actor(batch.view), batch.reset(seeds[some]))
        for batch, some in batches(settings, seeds, view, at_once)
    ]
    return Episodes(*np.concatenate(parts, axis=1))


def idle_episodes(settings: Settings, seeds: Seeds) -> Episodes:
    return play_all(settings, seeds, lambda view: lambda seen: np.zeros((1, 1, 1)))
