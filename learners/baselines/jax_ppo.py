"""Proximal policy optimisation (PPO) for a team, which all the JAX baselines are trained by.

A round plays one short episode on many copies of the env, and takes a few steps of Adam on

    -min(ρ A, clip(ρ) A) + huber(V - target) - c · entropy,

where ρ is the new policy's chance of the applied inputs over the old one's, and A the advantage.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from pettingzoo import ParallelEnv

from lqrnet.learners.baselines.jax_networks import Actor, Critic, Weights
from lqrnet.learners.baselines.jax_policy import ActorPolicy, Scales, compiled_step, settings_for
from lqrnet.support.checks import positive_number
from lqrnet.wrappers.jax.model import State
from lqrnet.wrappers.jax.stacked import StackedEnv

#: Episodes end before an untrained policy lets an unstable plant blow up.
HORIZON = 15
ROUNDS, EPOCHS, MINIBATCHES, FEWEST_COPIES = 200, 2, 4, 16
GAMMA, LAMBDA, CLIP = 0.9, 0.7, 0.2
#: It keeps agents with cheap inputs exploring, while those with dear ones calm down.
ENTROPY = 0.1
#: The unit of an input is this share of its limit. The noise starts below a unit, and stays so.
INPUT_SHARE, FIRST_LOG_STD, HIGHEST_LOG_STD = 1 / 30, -1.0, 0.0
#: An agent is charged the costs of all within so many links. The rest would only add noise.
CREDIT_RADIUS = 7
WARM_UP_STEPS = 4
#: The shares of the rounds after which there is a point of the learning curve.
CHECKPOINTS = (1 / 8, 1 / 3, 1)
#: Steps that follow a cost of over so many times the usual one count for much less. Otherwise the
#: few in which an unstable plant has run away would drown the rest.
RUNAWAY_COST = 4


class Parameters(NamedTuple):
    actor: Weights
    critic: Weights
    log_std: Array  # (agents, inputs)
    offsets: Array  # (2, agents): a value's constant, and its share of the last reward


class Episode(NamedTuple):
    """All but `start` have time as their leading axis."""

    start: State
    keys: Array
    readings: Array  # after each step
    seen: Array  # before each step, and after the last
    inputs: Array
    log_chances: Array
    costs: Array
    blew_up: Array


class Batch(NamedTuple):
    episodes: Episode
    last_rewards: Array
    advantages: Array
    targets: Array


Learning = tuple[Parameters, optax.OptState]


def ppo(
    env: ParallelEnv, steps: int, seed: int, actor: Actor, critic: Critic, rate: float
) -> Iterator[tuple[int, ActorPolicy]]:
    """Yield the policy at a few points of training, with the steps that it took."""
    simulated = StackedEnv(settings_for(env, actor.messages), padded=True)
    horizon = min(HORIZON, simulated.max_steps)
    copies = max(steps // (horizon * ROUNDS), FEWEST_COPIES) // MINIBATCHES * MINIBATCHES
    warm_up = min(WARM_UP_STEPS, horizon)
    if (rounds := (steps // copies - warm_up) // horizon) < 1:
        raise ValueError(f"PPO needs at least {copies * (warm_up + horizon)} steps, for one round")

    scale_key, weight_key, *round_keys = jax.random.split(jax.random.key(seed % 2**32), rounds + 2)
    scales = measured_scales(simulated, jax.random.split(scale_key, (copies, warm_up + 1)))
    rates = optax.cosine_decay_schedule(
        positive_number("rate", rate), rounds * EPOCHS * MINIBATCHES
    )
    trainer = Trainer(simulated, actor, critic, scales, optax.adam(rates, b2=0.99))
    learning = trainer.first_learning(weight_key)
    one_round = jax.jit(partial(trainer.round, copies=copies, horizon=horizon))
    step, shown = compiled_step(actor, scales), {round(share * rounds) for share in CHECKPOINTS}
    for done, key in enumerate(round_keys, 1):
        learning = one_round(learning, key)
        if done in shown:
            weights = jax.block_until_ready(learning[0].actor)
            yield copies * (warm_up + done * horizon), ActorPolicy(actor, step, weights, scales)


def measured_scales(env: StackedEnv, keys: Array) -> Scales:
    """Go by a start, and by a few idle steps from it. `keys` is (copies, steps + 1)."""
    inputs = env.network.inputs.pad(INPUT_SHARE * env.settings.action_limits).astype(np.float32)
    silence = jnp.zeros((env.num_agents, env.settings.message_size))

    def idle(keys: Array) -> tuple[Array, Array]:
        def step(now: tuple[Array, State], key: Array) -> tuple[tuple[Array, State], None]:
            return env.advance(key, now[1], 0 * inputs, silence)[:2], None

        start = env.start(keys[0])
        return start[0], jax.lax.scan(step, start, keys[1:])[0][0]

    first, seen = np.array(jax.jit(jax.vmap(idle))(keys))
    twin = env.parallel_env()
    is_freshness = np.array([twin.observation_space(agent).low >= 0 for agent in env.agents])
    early, late = np.sqrt((first**2).mean(axis=0)), np.sqrt((seen**2).mean(axis=0))
    sizes = np.where(early > 0, early, late)  # an unstable plant soon outgrows its usual range
    sizes[is_freshness | (sizes == 0)] = 1
    return Scales(is_freshness * seen.mean(axis=0), sizes, inputs)


class Trainer(NamedTuple):
    env: StackedEnv
    actor: Actor
    critic: Critic
    scales: Scales
    optimiser: optax.GradientTransformation

    def first_learning(self, key: Array) -> Learning:
        (agents, features), inputs = self.scales.sizes.shape, self.scales.inputs.shape[1]
        actor_key, critic_key = jax.random.split(key)
        parameters = Parameters(
            self.actor.first_weights(actor_key, agents, features, inputs + self.actor.messages),
            self.critic.first_weights(critic_key, agents, features),
            jnp.full((agents, inputs), FIRST_LOG_STD, jnp.float32),
            jnp.zeros((2, agents)),
        )
        return parameters, self.optimiser.init(parameters)

    def round(self, learning: Learning, key: Array, copies: int, horizon: int) -> Learning:
        play = partial(self.play, learning[0], horizon)
        batch = self.judged(learning[0], jax.vmap(play)(jax.random.split(key, copies)))

        def update(learning: Learning, some: Array) -> tuple[Learning, None]:
            parameters, moments = learning
            slopes = jax.grad(self.loss)(parameters, jax.tree.map(lambda part: part[some], batch))
            change, moments = self.optimiser.update(slopes, moments)
            parameters = optax.apply_updates(parameters, change)
            log_std = jnp.minimum(parameters.log_std, HIGHEST_LOG_STD)
            return (parameters._replace(log_std=log_std), moments), None

        minibatches = np.tile(np.arange(copies).reshape(MINIBATCHES, -1), (EPOCHS, 1))
        return jax.lax.scan(update, learning, minibatches)[0]

    def think(
        self, parameters: Parameters, memories: Array, seen: Array
    ) -> tuple[Array, Array, Array]:
        """Return the new memories, the means of the inputs, and the messages."""
        memories, outputs = self.actor.step(parameters.actor, memories, seen)
        means, messages = jnp.split(outputs, [self.scales.inputs.shape[1]], axis=-1)
        return memories, means, messages

    def play(self, parameters: Parameters, horizon: int, key: Array) -> Episode:
        start_key, noise_key, step_key = jax.random.split(key, 3)
        keys = jax.random.split(step_key, horizon)
        noises = jax.random.normal(noise_key, (horizon, *parameters.log_std.shape))

        def step(
            now: tuple[Array, State, Array], drawn: tuple[Array, Array]
        ) -> tuple[tuple[Array, State, Array], tuple[Array, ...]]:
            (seen, state, memories), (key, noise) = now, drawn
            memories, means, messages = self.think(parameters, memories, seen)
            inputs = means + jnp.exp(parameters.log_std) * noise
            after, state, *outcome = self.env.advance(
                key, state, inputs * self.scales.inputs, messages
            )
            after, chances = (
                self.scales.normalised(after),
                self.log_chances(parameters, means, inputs),
            )
            return (after, state, memories), (state.readings, after, inputs, chances, *outcome)

        first, start = self.env.start(start_key)
        first = self.scales.normalised(first)
        _, (readings, later, *rest) = jax.lax.scan(step, (first, start, self.blank), (keys, noises))
        return Episode(start, keys, readings, jnp.concatenate([first[None], later]), *rest)

    def means_again(self, parameters: Parameters, episode: Episode) -> Array:
        """Go through an episode with new weights, and with the messages that those would send.

        A listener's gradient thus reaches the speaker. The readings are the recorded ones, so none
        passes through the plant.
        """

        def step(
            now: tuple[Array, State, Array], recorded: tuple[Array, Array, Array]
        ) -> tuple[tuple[Array, State, Array], Array]:
            (seen, state, memories), (key, readings, after) = now, recorded
            memories, means, messages = self.think(parameters, memories, seen)
            if self.actor.messages:
                after, state = self.env.resend(key, state, readings, messages)
                after = self.scales.normalised(after)
            return (after, state, memories), means

        recorded = episode.keys, episode.readings, episode.seen[1:]
        return jax.lax.scan(step, (episode.seen[0], episode.start, self.blank), recorded)[1]

    @property
    def blank(self) -> Array:
        return jnp.zeros((self.env.num_agents, self.actor.memory))

    def log_chances(self, parameters: Parameters, means: Array, inputs: Array) -> Array:
        each = jax.scipy.stats.norm.logpdf(inputs, means, jnp.exp(parameters.log_std))
        return (each * (self.scales.inputs > 0)).sum(axis=-1)

    def values(self, parameters: Parameters, seen: Array, last_rewards: Array) -> Array:
        """The last reward tells a critic how those fare whom it cannot see."""
        constant, share = parameters.offsets
        return self.critic.values(parameters.critic, seen) + constant + share * last_rewards

    def judged(self, parameters: Parameters, episodes: Episode) -> Batch:
        """Add generalised advantages. Arrays are (copies, time, agents)."""
        costs = episodes.costs @ self.env.settings.links.graph.within(CREDIT_RADIUS).toarray()
        # The charge for a blow-up would drown all else, so such steps cost as the worst other does.
        is_sound = (jnp.cumsum(episodes.blew_up, axis=1) == 0)[..., None]
        costs = jnp.where(is_sound, costs, (is_sound * costs).max(axis=(0, 1)))
        rewards = -costs / (jnp.abs(costs[:, :WARM_UP_STEPS]).mean(axis=(0, 1)) + 1e-30)
        last_rewards = jnp.pad(rewards, [(0, 0), (1, 0), (0, 0)])
        values = self.values(parameters, episodes.seen, last_rewards)
        errors = (1 - GAMMA) * rewards + GAMMA * values[:, 1:] - values[:, :-1]
        ahead = np.arange(errors.shape[1]) - np.arange(errors.shape[1])[:, None]
        advantages = np.triu((GAMMA * LAMBDA) ** np.abs(ahead)) @ errors
        return Batch(episodes, last_rewards[:, :-1], advantages, advantages + values[:, :-1])

    def loss(self, parameters: Parameters, batch: Batch) -> Array:
        episodes = batch.episodes
        means = jax.vmap(partial(self.means_again, parameters))(episodes)
        log_ratios = self.log_chances(parameters, means, episodes.inputs) - episodes.log_chances
        ratios = jnp.exp(log_ratios.clip(-10, 10))
        weights = 1 / (1 + jnp.abs(batch.last_rewards) / RUNAWAY_COST) ** 2
        advantages = jax.nn.standardize(weights * batch.advantages, axis=0)
        gains = jnp.minimum(ratios * advantages, ratios.clip(1 - CLIP, 1 + CLIP) * advantages)
        errors = self.values(parameters, episodes.seen[:, :-1], batch.last_rewards) - batch.targets
        entropy = (parameters.log_std * (self.scales.inputs > 0)).sum(axis=-1).mean()
        return (optax.huber_loss(weights * errors) - gains).mean() - ENTROPY * entropy
