"""The scenario of a fitted plant, in the log's own units."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lqrnet.blocks import given_split
from lqrnet.costs import cost_matrix
from lqrnet.envs.scenarios.scenario import Scenario
from lqrnet.graphs import GraphLike
from lqrnet.learners.logs.noise_split import split_noise
from lqrnet.learners.logs.predictor import Predictor, radius
from lqrnet.learners.logs.refining import Estimate
from lqrnet.learners.logs.sources import Names
from lqrnet.network import Network
from lqrnet.support.arrays import Floats, Ints, dense, real_array
from lqrnet.support.checks import BadValue

_SHORTEST_EPISODE, _LONGEST_EPISODE = 100, 2000
_START = 0.25  # of each state's deviation in the log
_HEADROOM = 3  # deviations of the best first input that must lie within the limits
_LEAST_REACH = 0.05  # of an input's deviation in the log
_ROOM = 1000  # times a state's deviation in the log, before a state counts as blown up
_OWN_STATE = 1e-3  # an output that differs less from the others is not made a state


class Units(NamedTuple):
    """A row [u, d, y] of the log is `centre + scale ×` the row that is fitted."""

    centre: Floats
    scale: Floats


class Roles(NamedTuple):
    """Who owns what, and the weights of the cost, where the user gave them."""

    action_owners: Ints
    output_owners: Ints
    comm: "GraphLike | None"
    Q: Floats | None
    R: Floats | None


def checked_roles(
    names: Names,
    owners: tuple[ArrayLike | None, ArrayLike | None],
    comm: "GraphLike | None",
    Q: ArrayLike | None,
    R: ArrayLike | None,
) -> Roles:
    m, p = len(names.inputs), len(names.outputs)
    actions = given_split("action", None, owners[0], m, least=0)
    outputs = given_split("output", None, owners[1], p, least=0)
    if m != p and (actions is None) != (outputs is None):
        raise BadValue(
            "action_owners",
            f"with {m} inputs and {p} outputs, give both action_owners and output_owners",
        )
    action_owners, output_owners = (
        (np.arange(count) * (m == p) if split is None else split.owner)
        for split, count in ((actions, m), (outputs, p))
    )
    if idle := {*range(max(*action_owners, *output_owners))} - {*action_owners, *output_owners}:
        raise BadValue(
            "action_owners", f"agent {min(idle)} owns no input and no output. Agents count from 0"
        )
    return Roles(action_owners, output_owners, comm, _weights("Q", Q, p), _weights("R", R, m))


def _weights(name: str, value: ArrayLike | None, size: int) -> Floats | None:
    if value is None:
        return None
    array = real_array(name, value)
    if array.shape not in ((), (size,), (size, size)):
        each = "output" if name == "Q" else "input"
        raise BadValue.of(
            name, f"must be a number, one per {each} ({size}), or a matrix of that size"
        )
    matrix = array if array.ndim == 2 else np.diag(np.zeros(size) + array)
    return dense(cost_matrix(name, matrix, size, definite=name == "R"))


def scaled_costs(roles: Roles, names: Names, units: Units) -> tuple[Floats, Floats]:
    """Return the weights of the outputs and inputs in the fitted units. The default is 1."""
    u, y = units.scale[: len(names.inputs)], units.scale[-len(names.outputs) :]
    return (
        np.eye(len(y)) if roles.Q is None else roles.Q * np.outer(y, y),
        np.eye(len(u)) if roles.R is None else roles.R * np.outer(u, u),
    )


def equilibrium(predictor: Predictor) -> tuple[Floats, Floats]:
    """Return the inputs and outputs at rest that are nearest to their means in the log.

    The mean inputs would not do: they hold no plant at rest that integrates.
    """
    (p, n), m, B = predictor.C.shape, predictor.inputs, predictor.B
    rest = np.hstack([np.eye(n) - predictor.A, -B[:, :m]])  # times [x, u], it is the offset
    shown = np.block([[np.zeros((m, n)), np.eye(m)], [predictor.C, np.zeros((p, m))]])
    offset = np.concatenate([np.zeros(m), predictor.D[:, -1]])
    one = np.linalg.lstsq(rest, B[:, -1], rcond=None)[0]
    free = np.linalg.svd(rest)[2][n:].T
    nearest = one - free @ np.linalg.lstsq(shown @ free, shown @ one + offset, rcond=None)[0]
    point = shown @ nearest + offset
    return point[:m], point[m:]


def scenario_of(
    estimate: Estimate,
    stretches: Sequence[Floats],
    names: Names,
    units: Units,
    roles: Roles,
    dt: float | None,
) -> Scenario:
    from scipy.linalg import block_diag

    predictor, rows = estimate.predictor, np.vstack(stretches)
    (p, n), m, d = predictor.C.shape, predictor.inputs, len(names.disturbances)
    u_scale, d_scale, y_scale = np.split(units.scale, [m, m + d])
    spread = np.atleast_2d(np.cov(np.vstack(estimate.states).T))
    G, sensor_std = split_noise(predictor, estimate.covariance, spread, estimate.rows)
    T, shown = _readable_basis(predictor.C, spread, y_scale)
    back = np.linalg.inv(T)

    # A disturbance is a state that fades as it did in the log, and that noise keeps moving.
    fading = _persistence(stretches, slice(m, m + d))
    agents = 1 + int(max(*roles.action_owners, *roles.output_owners))
    owners = [*roles.output_owners[shown]]
    lacking = [agent for agent in range(agents) if agent not in owners]
    spare = max(len(lacking) - (n + d - len(shown)), 0)  # each agent needs a state
    A = block_diag(T @ predictor.A @ back, np.diag(fading), np.zeros((spare, spare)))
    A[:n, n : n + d] = T @ predictor.B[:, m:-1] / d_scale
    B = np.pad(T @ predictor.B[:, :m] / u_scale, [(0, d + spare), (0, 0)])
    reads = y_scale[:, None] * predictor.C @ back
    reads[shown] = np.eye(n)[: len(shown)]  # as it is, but for round-off
    C = np.hstack([reads, y_scale[:, None] * predictor.D[:, :-1] / d_scale, np.zeros((p, spare))])
    G = block_diag(T @ G, np.diag(d_scale * np.sqrt(1 - fading**2)), np.zeros((spare, 0)))
    sizes = np.concatenate([np.sqrt(np.diag(T @ spread @ T.T)), d_scale, np.ones(spare)])
    moved = np.abs(C @ A + C)[:, len(shown) :] / y_scale[:, None]
    owners += [*lacking, *roles.output_owners[moved.argmax(axis=0)][len(lacking) :]]

    weights, R = scaled_costs(roles, names, units)
    Q = C.T @ (weights / np.outer(y_scale, y_scale)) @ C
    u_rest, y_rest = equilibrium(predictor)
    hidden = [f"hidden {k + 1}" for k in range(n - len(shown))]
    network = Network(
        *(A, B, (Q + Q.T) / 2, R / np.outer(u_scale, u_scale)),
        comm=np.transpose(np.triu_indices(agents, 1)) if roles.comm is None else roles.comm,
        state_owners=owners,
        action_owners=roles.action_owners,
        state_names=[
            *(names.outputs[k] for k in shown),
            *hidden,
            *names.disturbances,
            *["unused"] * spare,
        ],
        action_names=names.inputs,
        C=C,
        G=G,
        output_owners=roles.output_owners,
        output_names=names.outputs,
        dt=dt,
        operating_inputs=units.centre[:m] + u_scale * u_rest,
        operating_outputs=units.centre[-p:] + y_scale * y_rest,
    )
    slowest = radius(predictor.A)
    # A limit holds both ways, so only the nearer end of the logged range is sure to be possible.
    reach = np.minimum(rows[:, :m].max(axis=0) - u_rest, u_rest - rows[:, :m].min(axis=0))
    reach = np.maximum(reach, _LEAST_REACH)
    reach *= 1 if slowest < 1 else 3  # an unstable plant is lost for good once its inputs saturate
    start = _START
    with contextlib.suppress(ValueError):  # the lack of a gain has its own warning
        demand = np.linalg.norm(predictor.best_gain(weights, R) @ back * sizes[:n], axis=1)
        start = 1 / max(1 / _START, _HEADROOM * (demand / reach).max())
    settling = -4 / math.log(max(slowest, 1e-9)) if slowest < 1 else 0
    return Scenario(
        network,
        max_cycles=int(np.clip(round(settling, -1), _SHORTEST_EPISODE, _LONGEST_EPISODE)),
        noise_std=1.0,
        sensor_std=y_scale * sensor_std,
        init_std=start * sizes,
        action_limit=u_scale * reach,
        state_limit=_ROOM * sizes,
    )


def _readable_basis(C: Floats, spread: Floats, y_scale: Floats) -> tuple[Floats, list[int]]:
    """Return T, and the outputs that are the first entries of T x.

    The other entries are uncorrelated with them, and have the deviation 1.
    """
    values, vectors = np.linalg.eigh(spread)
    root = vectors * np.sqrt(np.maximum(values, 1e-12 * values[-1]))
    white, shown = C @ root, list[int]()
    for k in range(len(C)):
        strengths = np.linalg.svd(white[[*shown, k]], compute_uv=False)
        if len(shown) < len(root) and strengths[-1] > _OWN_STATE:
            shown.append(k)
    others = np.linalg.svd(white[shown])[2][len(shown) :] if shown else np.eye(len(root))
    return np.vstack([y_scale[shown, None] * C[shown], others @ np.linalg.inv(root)]), shown


def _persistence(stretches: Sequence[Floats], columns: slice) -> Floats:
    """Return each column's correlation with its last value."""
    lagged = sum(((rows[1:, columns] * rows[:-1, columns]).sum(axis=0) for rows in stretches), 0.0)
    return np.clip(np.divide(lagged, sum(len(rows) - 1 for rows in stretches)), -0.999, 0.999)
