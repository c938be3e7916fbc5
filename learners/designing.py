"""A controller from a known model. Unlike a learner, this reads the plant and takes no steps."""

from typing import NamedTuple

import numpy as np
from pettingzoo import ParallelEnv

from lqrnet.envs.controllers import LinearController, Wiring
from lqrnet.envs.layers import own_layer
from lqrnet.envs.parallel import base_env
from lqrnet.envs.settings import Settings
from lqrnet.envs.views.relay import relay_fits
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.exact.floor import shows_every_noise
from lqrnet.exact.influence import plant_hides_noises
from lqrnet.exact.kalman import Sensing, first_variances
from lqrnet.exact.message_law import (
    STARTS,
    best_messages,
    checked_messages,
    fitting_messages,
    message_loop,
    packet_format,
)
from lqrnet.exact.message_loop import NoisyPlant, is_modelled_exactly
from lqrnet.exact.optimum import dense_matrices
from lqrnet.exact.riccati import solve_riccati
from lqrnet.exact.team_law import Design, FilteredPlant, team_law, with_steady_filter
from lqrnet.learners.relayed.filtering import FilterPolicy, record_ages
from lqrnet.learners.relayed.messages.policy import NEIGHBOURS, MessagePolicy
from lqrnet.learners.result import Checkpoint, Result
from lqrnet.links.widths import EXACT_BITS
from lqrnet.support.arrays import Floats, dense
from lqrnet.support.checks import warn
from lqrnet.version import VERSION

MAX_SIZE = 300  # states, inputs or outputs
MAX_COEFFICIENTS = 2_000_000
#: Each state and reading gets at least this share of the variance that the noise gives it. The
#: filter then follows every mode, and does not take round-off for news.
_LEAST_NOISE = 1e-7
_DEAR_START = 3.0  # times the cost of an episode
_FINISHED = "designed from the plant's matrices"
_CUT_SHORT = "the search was cut short, so a better linear controller may exist"


class _Designed(NamedTuple):
    policy: LinearController
    finished: bool
    stable: bool | None
    options: dict[str, object]


def design(env: ParallelEnv, hops: int | None = None, *, messages: int | None = None) -> Result:
    """Return the best linear controller that can be found for the env's plant, sensors and links.

    It minimises the long-run cost behind `Relay(env, hops)`, without limits on states or inputs.
    Where the links carry news at least as fast as the plant spreads it, no policy is better in the
    long run. That design assumes links without loss, jitter or a schedule, and warns on others.

    Args:
        hops: Links that a record can cross in a step. Default: 1, or those of the env's `Relay`.
        messages: In place of the relay, each agent sends its readings and so many numbers of the
            design's choosing. Where the relay does not fit `link_bits`, or one-way links keep news
            from getting round, the default is the most that fit.
    """
    settings, view = base_env(env).settings, _relay_for(env, hops)
    net, messages = settings.network, checked_messages(messages)
    if max(net.n_states, net.n_inputs, net.n_outputs) > MAX_SIZE:
        raise ValueError(f"design is limited to {MAX_SIZE} states, inputs and outputs")
    if messages is None and _can_relay(settings, view):
        designed = _on_the_relay(settings, view)
    elif own_layer(env).agent_view.recipe == view or view.rounds > 1:
        raise ValueError(
            "on these links or with messages, the design does not use the relay, and news makes "
            "one hop a step: pass the bare env, and leave hops out"
        )
    else:
        designed = _with_messages(settings, messages)
    designed.policy.note_env(settings)
    return Result(
        learner="design",
        seed=0,
        status="converged" if designed.finished else "budget",
        message=_FINISHED if designed.finished else _CUT_SHORT,
        steps=0,
        traffic=0,
        history=[Checkpoint(0, 0, designed.policy)],
        stable=designed.stable,
        network=net,
        env_options=dict(settings.options()),
        learner_options=designed.options,
        release=VERSION,
        routine=designed.finished,
        initial_gain=settings.initial_gain,
    )


def _can_relay(settings: Settings, view: ViewSpec) -> bool:
    links, layout = settings.links, settings.layout
    if not links.usable.is_two_way and links.unheard():
        return False
    spare = layout.after_exchange()[1].left
    return relay_fits(links, layout.outputs, layout.inputs, view.rounds, spare)


def _with_messages(settings: Settings, given: int | None) -> _Designed:
    net, links = settings.network, settings.links
    messages = fitting_messages(links, net.outputs, net.inputs, given)
    A, B, Q, R = dense_matrices(net, "design")
    W, V = _covariances(settings)
    W = W + np.diag(settings.init_stds**2 + settings.init_mean.ravel() ** 2) / settings.max_cycles
    plant = NoisyPlant(A, B, dense(net.C), W, V, Q, R)
    found = best_messages(message_loop(plant, links, net.outputs, net.inputs, messages), STARTS)
    if found.cost == np.inf:
        raise ValueError(
            f"design found no controller with messages={messages} that stabilises the plant on "
            f"these links: raise messages, or use better links"
        )
    if not is_modelled_exactly(links):
        warn(
            "the design allows only roughly for bursts, jitter and schedules. It can cost more or "
            "be unstable: check it with evaluate"
        )
    is_linear = packet_format(links, net.outputs, messages, EXACT_BITS).is_harmless(np.ones(1))
    wiring = Wiring(net.outputs, net.inputs, NEIGHBOURS, settings.message_size)
    stable = True if links.is_fixed and is_linear else None
    options: dict[str, object] = {"hops": 1, "messages": messages}
    return _Designed(MessagePolicy(found.law, wiring), found.finished, stable, options)


def _on_the_relay(settings: Settings, view: ViewSpec) -> _Designed:
    net, links = settings.network, settings.links
    if not np.isfinite(links.ages(view.rounds)).all():
        raise ValueError("design needs links that connect all agents, and can deliver a packet")
    ages = record_ages(links, view.rounds, net.outputs, net.inputs)
    if ages.size * ages.max() > MAX_COEFFICIENTS:
        raise ValueError(
            f"design is limited to {MAX_COEFFICIENTS:,} coefficients, and news that is up to "
            f"{ages.max():,} steps old needs {ages.size * ages.max():,}: raise hops, or lower "
            f"link_delay"
        )

    _, _, Q, R = dense_matrices(net, "design")
    plant, surprises = _filtered(settings)
    is_exact = shows_every_noise(net, settings.sensor_stds) and settings.noise_stds.all()
    separable = bool(is_exact) and not plant_hides_noises(net, links, view.rounds)
    with np.errstate(all="ignore"):
        law, finished = team_law(plant, surprises, Q, R, ages, separable=separable)
    if not np.isfinite(law.corrections).all():
        raise ValueError("the plant grows too much while news travels: raise hops")
    if not links.is_fixed:
        warn(
            "the design assumes that every packet arrives on time. Agents predict those that do "
            "not, which can cost much more or be unstable: check it with evaluate"
        )
    if _start_is_dear(settings, plant, surprises, Q, R):
        warn(
            "the design is the best one for the long run, but recovers poorly from this env's "
            "starts, which its filter does not expect. For short episodes, design on an env with "
            "more noise on every state, or with a larger sensor_std if the sensors are nearly exact"
        )
    wiring = Wiring(net.outputs, net.inputs, view, settings.message_size)
    policy = FilterPolicy([Design(plant, law)] * net.n_agents, wiring)
    return _Designed(policy, finished, True if links.is_fixed else None, {"hops": view.rounds})


def _relay_for(env: ParallelEnv, hops: int | None) -> ViewSpec:
    own = own_layer(env).agent_view.recipe
    relay = own if isinstance(own, ViewSpec) and own.kind == "relay" else None
    view = ViewSpec("relay", (relay.rounds if relay else 1) if hops is None else hops)
    if relay and relay != view:
        raise ValueError(f"the design needs {view}, but env has {relay}: pass the bare env")
    return view


def _filtered(settings: Settings) -> tuple[FilteredPlant, Floats]:
    """Return the plant with its steady Kalman gain, and the covariance of its surprises."""
    net = settings.network
    return with_steady_filter(dense(net.A), dense(net.B), dense(net.C), *_covariances(settings))


def _covariances(settings: Settings) -> tuple[Floats, Floats]:
    """Return W and V, of the plant's noise and of the sensors'. Both are positive definite."""
    net = settings.network
    A, C = dense(net.A), dense(net.C)
    noise = dense(net.G) * settings.noise_stds
    if not noise.any():  # then the starts are all that there is to reject
        noise = np.diag(settings.init_stds if settings.init_stds.any() else np.ones(len(A)))
    of_states = _variance_scales(Sensing(A, C, noise, settings.sensor_stds))
    of_readings = first_variances(Sensing(A, C, noise, settings.sensor_stds), otherwise=0.0)
    of_readings = np.where(of_readings > 0, of_readings, C**2 @ of_states + ~C.any(axis=1))
    W = noise @ noise.T + np.diag(_LEAST_NOISE * of_states)
    V = np.diag(np.maximum(settings.sensor_stds**2, _LEAST_NOISE * of_readings))
    return W, V


def _variance_scales(sensing: Sensing) -> Floats:
    """Return a variance for each state that follows its units, also where no noise reaches it.

    Such a state gets the most that would not stand out in the states and readings that it moves.
    """
    A, C, noise, sensor_stds = sensing
    states = first_variances(Sensing(A, np.eye(len(A)), noise, np.zeros(len(A))), otherwise=np.inf)
    effects = np.vstack([A, C]) ** 2
    for _ in range(np.isinf(states).sum()):
        readings = sensor_stds**2 + C**2 @ np.where(np.isinf(states), 0, states)
        room = np.concatenate([states, np.where(readings > 0, readings, np.inf)])
        with np.errstate(divide="ignore", over="ignore"):
            states = np.where(np.isinf(states), (room[:, None] / effects).min(axis=0), states)
    return np.where(np.isinf(states), 1.0, states)  # these show only in exact readings of their own


def _start_is_dear(
    settings: Settings, plant: FilteredPlant, surprises: Floats, Q: Floats, R: Floats
) -> bool:
    """Say whether the filter's error about the start costs far more than the rest of an episode."""
    A, B, C, filter_gain = plant
    K, P = solve_riccati(A, B, Q, R)
    mean = np.zeros(len(A)) + settings.init_mean.ravel()
    start = np.diag(settings.init_stds**2) + np.outer(mean, mean)
    missed = np.eye(len(A)) - filter_gain @ C
    to_go, onward = (K @ missed).T @ (R + B.T @ P @ B) @ K @ missed, A @ missed
    for _ in range(settings.max_cycles.bit_length() - 1):  # each doubles the steps that count
        to_go, onward = to_go + onward.T @ to_go @ onward, onward @ onward
    per_step = np.vdot(P, filter_gain @ surprises @ filter_gain.T)
    rest = np.vdot(P, start) + settings.max_cycles * per_step
    return bool(np.vdot(to_go, start) > _DEAR_START * rest)
