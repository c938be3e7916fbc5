"""Playing seeded episodes on the batch simulator, and what is noted of each."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.loop import Actor, transitions
from lqrnet.envs.settings import Settings
from lqrnet.envs.simulator import Simulator
from lqrnet.envs.views.view import PLAIN, View, ViewRecipe
from lqrnet.links.channel import BITS, FLOATS
from lqrnet.support.arrays import MAX_DENSE_STATES, Bools, Floats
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

    def note(
        self,
        episodes: int | Bools,
        simulator: Simulator,
        copies: int | Bools,
        *,
        broken: bool = False,
    ) -> None:
        """Take the figures of `copies`. An action that is not finite is charged as a blow-up."""
        step = simulator.channel.step[copies]
        steps_left = simulator.max_cycles - step + 1
        charge = steps_left * simulator.plant.worst_cost.sum() if broken else 0
        self.cost[episodes] = simulator.copies.episode_cost[copies] + charge
        self.diverged[episodes] = broken | simulator.copies.terminated[copies] & (step > 0)
        self.traffic[episodes] = simulator.channel.traffic[copies, FLOATS]
        self.bits[episodes] = simulator.channel.traffic[copies, BITS]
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
    settings: Settings, seeds: Seeds, view: ViewRecipe = PLAIN, at_once: int | None = None
) -> Iterator[tuple[BatchEnv, slice]]:
    """Yield a batch for each stretch of `seeds`, so that memory does not grow with their number."""
    size, batch = at_once or max(_STATES_AT_ONCE // settings.network.n_states, 1), None
    for first in range(0, len(seeds), size):
        count = min(size, len(seeds) - first)
        if batch is None or batch.num_envs != count:
            batch = BatchEnv(settings, count, view)
        yield batch, slice(first, first + count)


def play(
    batch: BatchEnv, act: Actor, observations: Floats, note: Callable[[], object] | None = None
) -> Episodes:
    """Finish the episode that each copy has just begun, and call `note` after each step."""
    played, playing = Episodes.empty(batch.num_envs), np.ones(batch.num_envs, bool)
    simulator, actions = batch.simulator, np.zeros_like(batch.simulator.actions)

    def finite_actions(observations: Floats) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            actions[..., : batch.network.inputs.widest] = act(observations)
        if not np.isfinite(actions).all():
            broken = ~np.isfinite(actions).all(axis=(1, 2))
            played.note(playing & broken, simulator, playing & broken, broken=True)
            actions[broken], playing[broken] = 0.0, False
        return actions

    for transition in transitions(batch, finite_actions, observations):
        if note and playing.any():
            note()
        if (ended := playing & (transition.terminated | transition.truncated)).any():
            played.note(ended, simulator, ended)
            playing[ended] = False
        if not playing.any():
            break
    return played


def play_all(
    settings: Settings,
    seeds: Seeds,
    actor: Callable[[View], Actor],
    view: ViewRecipe = PLAIN,
    at_once: int | None = None,
) -> Episodes:
    parts = [
        play(batch, actor(batch.view), batch.reset(seeds[some]))
        for batch, some in batches(settings, seeds, view, at_once)
    ]
    return Episodes(*np.concatenate(parts, axis=1))


def idle_episodes(settings: Settings, seeds: Seeds) -> Episodes:
    return play_all(settings, seeds, lambda view: lambda seen: np.zeros((1, 1, 1)))
