"""The rules of `LQRNetworkEnv` on JAX arrays, for one copy.

This is the one place where they are written a second time. A parity test holds it to the simulator.
Chance comes in as arguments, so that the test can give both the same.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from lqrnet.envs.dynamics import build_plant
from lqrnet.envs.settings import Settings
from lqrnet.links.channel import NOTHING, require_room_in_flight
from lqrnet.links.widths import ShortFloat
from lqrnet.support.arrays import Matrix, gathering

_ALWAYS_DENSE = 32 * 32  # entries of a matrix
_DENSE_SHARE = 0.1


class State(NamedTuple):
    """One copy of the env. Links are directed, and sorted by receiver and then by sender.

    What the options make redundant is None: on perfect links, the neighbours' readings are in `y`,
    and without sensors the readings are `x`.
    """

    x: Array
    step: Array
    heard: Array | None  # (links, packet): the last packet that arrived
    freshness: Array | None  # (links,)
    in_flight: Array | None  # (latency, agents, packet), the oldest first
    will_arrive: Array | None  # (latency, links), where all packets take equally long
    y: Array | None = None
    takes: Array | None = None  # (latency, links), elsewhere: the steps that each takes, or NOTHING
    is_out: Array | None = None  # (links,): in an outage

    @property
    def readings(self) -> Array:
        return self.x if self.y is None else self.y


class Chance(NamedTuple):
    """What is drawn for a start or a step. What the options do not need is None."""

    normals: Array  # one for each state at a start, and for each noise in a step
    kept: Array | None = None  # which links do not lose their packet
    sensor_normals: Array | None = None
    outage_draws: Array | None = None  # under bursts, in place of `kept`: uniform on [0, 1)
    late: Array | None = None  # the steps that jitter adds on each link


class Model:
    """`dtype` is float64 only where the settings ask for it and JAX allows it."""

    def __init__(self, settings: Settings) -> None:
        net, links, p = settings.network, settings.links, settings.network.n_outputs
        self.settings, self.network, self.links = settings, net, links
        self.dtype = jax.dtypes.canonicalize_dtype(settings.dtype)
        self._A, self._B, self._Q, self._R = map(self._product, (net.A, net.B, net.Q, net.R))
        self._C = None if net.reads_states else self._product(net.C)
        self._G = None if net.has_noise_per_state else self._product(net.G)
        self._sum_states = self._product(gathering(net.states.owner, net.n_agents))
        self._sum_inputs = self._product(gathering(net.inputs.owner, net.n_agents))
        self._worst_cost = self._constant(build_plant(settings).worst_cost, settings.max_cycles)
        self._init_mean = self._constant(settings.init_mean.ravel())
        self._init_std = self._constant(settings.init_stds)
        self._noise_std = self._constant(settings.noise_stds)
        self._sensor_std = self._constant(settings.sensor_stds)
        self._state_limit = self._constant(settings.state_limits)
        self._input_limit = self._constant(settings.action_limits)
        #: (agents, widest): each agent's readings, and p where a row is padded.
        self._entries = np.full((net.n_agents, net.outputs.widest), p)
        self._entries[net.outputs.owner, net.outputs.place] = np.arange(p)
        self._packet_size = net.outputs.widest + settings.message_size
        slots = int(links.graph.degree.max()) * (self._packet_size + 1)
        self.observed_sizes = net.outputs.sizes + slots
        form = settings.layout.after_exchange()[0]
        self._short_form = form if form.bits < 8 * settings.dtype.itemsize else None
        octets = net.n_agents * self._packet_size * self.dtype.itemsize + 2 * len(links.exists)
        require_room_in_flight(links.latency * octets)

    def start(self, chance: Chance) -> State:
        """x = init_mean + init_std · normals."""
        drawn = self._init_mean + self._init_std * chance.normals
        x = jnp.clip(drawn, -self._state_limit, self._state_limit)
        agents, links, latency = self.network.n_agents, len(self.links.exists), self.links.latency
        packet, is_even = self._packet_size, self.links.is_even
        nothing_yet = State(
            x,
            step=jnp.zeros((), jnp.int32),
            heard=jnp.zeros((links, packet), self.dtype),
            freshness=jnp.zeros(links, self.dtype),
            in_flight=jnp.zeros((latency, agents, packet), self.dtype) if latency else None,
            will_arrive=jnp.zeros((latency, links), bool) if latency and is_even else None,
            takes=None if is_even else jnp.full((latency, links), NOTHING, jnp.int16),
        )
        silence = jnp.zeros((agents, self.settings.message_size), self.dtype)
        return self._exchange(self._sensed(nothing_yet, chance), silence, chance)

    def advance(
        self, state: State, inputs: Array, messages: Array, chance: Chance
    ) -> tuple[State, Array, Array]:
        """x⁺ = A x + B u + G (noise_std · normals). Return that, the costs, and if it blew up.

        Compiled code cannot raise an error, so an action that is not finite counts as a blow-up.
        """
        broken = ~(jnp.isfinite(inputs).all() & jnp.isfinite(messages).all())
        x, u = state.x, _clipped(inputs, self._input_limit)
        costs = self._sum_states(x * self._Q(x)) + self._sum_inputs(u * self._R(u))
        noise = self._noise_std * chance.normals
        moved = self._A(x) + self._B(u) + (noise if self._G is None else self._G(noise))
        escaped = broken | ~(jnp.abs(moved) <= self._state_limit).all()
        remaining = jnp.maximum(self.settings.max_cycles - state.step, 1).astype(self.dtype)
        costs += jnp.where(escaped, remaining * self._worst_cost, 0)
        if self.settings.reward == "team":
            costs = jnp.full_like(costs, costs.sum())
        state = state._replace(x=_clipped(moved, self._state_limit), step=state.step + 1)
        return self.sent(self._sensed(state, chance), messages, chance), costs, escaped

    def sent(self, state: State, messages: Array, chance: Chance) -> State:
        """Exchange the readings and the messages, once the plant has moved."""
        said = _clipped(messages, self._constant(self.settings.layout.message_limit))
        return self._exchange(state, said, chance)

    def _sensed(self, state: State, chance: Chance) -> State:
        """y = C x + sensor_std · sensor_normals."""
        if not self.settings.has_sensors:
            return state
        y = state.x if self._C is None else self._C(state.x)
        if chance.sensor_normals is not None:
            y += self._sensor_std * chance.sensor_normals
        return state._replace(y=y)

    def _exchange(self, state: State, messages: Array, chance: Chance) -> State:
        """Send [readings, message] on the links that are up, and take in what lands."""
        if self.links.is_perfect and not self.settings.message_size and not self._short_form:
            return state._replace(heard=None, freshness=None)
        packets = jnp.hstack([jnp.pad(state.readings, (0, 1))[self._entries], messages])
        if self._short_form:
            packets = shortened(packets, self._short_form)
        kept = jnp.asarray(self.links.schedule)[state.step % self.links.period]
        if chance.kept is not None:
            kept &= chance.kept
        if chance.outage_draws is not None:
            is_out = chance.outage_draws < self._outage_chances(state.is_out)
            state, kept = state._replace(is_out=is_out), kept & ~is_out
        if self.links.is_even:
            return self._carried_evenly(state, packets, kept)
        return self._carried_unevenly(state, packets, kept, chance.late)

    def _outage_chances(self, was_out: Array | None) -> Array:
        """A start has no step before it, and gets the chances of the long run."""
        if was_out is None:
            return jnp.asarray(self.links.losses, self.dtype)
        onset, lasting = self._constant(self.links.loss_chances)
        return jnp.where(was_out, lasting, onset)

    def _carried_evenly(self, state: State, packets: Array, arrived: Array) -> State:
        """All packets take equally long, so the oldest in flight land."""
        if state.in_flight is not None and state.will_arrive is not None:
            queue = jnp.concatenate([state.in_flight, packets[None]])
            fates = jnp.concatenate([state.will_arrive, arrived[None]])
            packets, arrived = queue[0], fates[0]
            state = state._replace(in_flight=queue[1:], will_arrive=fates[1:])
        assert state.heard is not None and state.freshness is not None
        older = state.freshness / (1 + state.freshness)
        return state._replace(
            heard=jnp.where(arrived[:, None], packets[self.links.graph.sender], state.heard),
            freshness=jnp.where(arrived, 1 / (1 + self.links.latency), older),
        )

    def _carried_unevenly(
        self, state: State, packets: Array, kept: Array, late: Array | None
    ) -> State:
        """A link delivers the newest packet whose time is up, and drops all that are older."""
        assert state.in_flight is not None and state.takes is not None
        assert state.heard is not None and state.freshness is not None
        latency, delays = self.links.latency, self.links.delays.astype(np.int16)
        newest = jnp.where(kept, delays if late is None else delays + late, NOTHING)
        queue = jnp.concatenate([state.in_flight, packets[None]])
        takes = jnp.concatenate([state.takes, newest[None].astype(jnp.int16)])
        ages = np.arange(latency, -1, -1, dtype=np.int16)[:, None]
        age = jnp.where(takes == ages, ages, latency + 1).min(axis=0)
        arrived = age <= latency
        landed = queue[jnp.maximum(latency - age, 0), self.links.graph.sender]
        older = state.freshness / (1 + state.freshness)
        return state._replace(
            heard=jnp.where(arrived[:, None], landed, state.heard),
            freshness=jnp.where(arrived, 1 / (1 + age.astype(self.dtype)), older),
            in_flight=queue[1:],
            takes=jnp.where(ages < age, takes, NOTHING)[1:],
        )

    def observations(self, state: State) -> Array:
        """Each agent's row: its readings, [readings, message, freshness] per neighbour, zeros."""
        graph, outputs = self.links.graph, self.network.outputs
        n, links, packet = outputs.total, len(graph.sender), self._packet_size
        # Every observed number is an entry of [y, 0, 1, heard, freshness].
        known = [state.readings, jnp.arange(2, dtype=self.dtype)]
        if state.heard is None or state.freshness is None:
            slots = np.column_stack([self._entries[graph.sender], np.full(links, n + 1)])
        else:
            known += [state.heard.ravel(), state.freshness]
            heard, freshness = np.split(n + 2 + np.arange(links * (packet + 1)), [links * packet])
            slots = np.column_stack([heard.reshape(links, packet), freshness])
        places = np.full((len(outputs), self.observed_sizes.max()), n)
        for i, row in enumerate(places):
            own, linked = outputs.entries(i), slots[graph.offsets[i] : graph.offsets[i + 1]]
            row[: len(own) + linked.size] = np.concatenate([own, linked.ravel()])
        return jnp.concatenate(known)[places]

    def _constant(self, values: float | np.ndarray, times: int = 1) -> np.ndarray:
        if np.abs(values).max(initial=0) * times > np.finfo(self.dtype).max:
            raise ValueError(
                f"the plant, its limits or the charge for a blow-up overflow {self.dtype}: lower "
                f"the limits, or give dtype=float64 and turn on jax_enable_x64"
            )
        return np.asarray(values, self.dtype)

    def _product(self, given: Matrix) -> Callable[[Array], Array]:
        """Return v ↦ matrix @ v, in a form that keeps a sparse matrix sparse."""
        matrix = sparse.csr_array(given)
        (height, width), entries = matrix.shape, sparse.coo_array(matrix)
        values, rows, columns = self._constant(entries.data), *map(np.int32, entries.coords)
        if height == width and np.array_equal(rows, columns):
            diagonal = self._constant(matrix.diagonal())
            return lambda vector: diagonal * vector
        if height * width <= max(_ALWAYS_DENSE, matrix.nnz / _DENSE_SHARE):
            full = self._constant(matrix.toarray())
            return lambda vector: jnp.matmul(full, vector, precision="highest")
        return lambda vector: jax.ops.segment_sum(
            values * vector[columns], rows, height, indices_are_sorted=True
        )


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def shortened(values: Array, form: ShortFloat) -> Array:
    """Round as `widths.shortened` does. Gradients pass as if nothing had been rounded."""
    native = jnp.finfo(values.dtype)
    values = jnp.clip(values, -form.largest, form.largest)
    rounded: Array = jax.lax.reduce_precision(values, native.nexp, form.mantissa)
    if form.least_exponent <= native.minexp:  # XLA takes the numbers below that for zero
        return rounded
    spacing = 2.0 ** (form.least_exponent - form.mantissa)
    is_small = jnp.abs(values) < 2.0**form.least_exponent
    return jnp.where(is_small, jnp.rint(values / spacing) * spacing, rounded)


@shortened.defjvp
def _straight_through(
    form: ShortFloat, values: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    return shortened(values[0], form), tangents[0]


def _clipped(values: Array, limit: np.ndarray) -> Array:
    """Clip to ±limit. NaN becomes the limit, as in the simulator."""
    return jnp.where(jnp.abs(values) <= limit, values, jnp.where(values < 0, -limit, limit))
