"""Frequency control on a grid built from a power-flow case."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lqrnet.envs.scenarios.scenario import Scenario
from lqrnet.files import matpower
from lqrnet.files.text import prefixed
from lqrnet.network import Network
from lqrnet.support import audit
from lqrnet.support.arrays import MAX_DENSE_STATES, Floats, Ints, as_matrix, dense, real_array
from lqrnet.support.checks import BadValue, warn

_ISOLATED = 4  # MATPOWER's type for a bus that is out of service


@audit.unwatched()
def power_grid(
    case: Mapping[str, object] | str | os.PathLike[str],
    inertia: ArrayLike = 0.2,
    damping: ArrayLike = 0.1,
    dt: float = 0.05,
    **options: Any,
) -> Scenario:
    """A swing equation for each generator bus of a MATPOWER or PYPOWER case.

    An agent is a bus with a generator in service, in increasing order of bus number. Its states
    are the angle θ and the frequency ω, and its input is extra power:

        θ̇ = ω,   inertia ω̇ = -damping ω - (L θ)_i + u

    L is the DC susceptance matrix of the branches in service, Kron-reduced to these buses. It
    couples nearly all of them, so links default to the spanning tree of the strongest couplings.

    Args:
        case: A dict with "bus", "gen" and "branch", or the path of a MATPOWER .m or .mat file.
        inertia: In per unit × s² per radian; one number, or one per agent. Cases hold none.
        damping: In per unit × s per radian, likewise.
        dt: The zero-order hold, in seconds.
        options: Q, R, comm and weights, as for `Network`.
    """
    from scipy.sparse.csgraph import minimum_spanning_tree

    if isinstance(case, Mapping):
        buses, laplacian = _reduced(case)
    else:
        tables = matpower.read_case(case)
        with prefixed(os.fspath(case)):
            buses, laplacian = _reduced(tables)
    _doubt_negative_coupling(buses, laplacian)
    count = len(laplacian)
    inertia, damping = _per_agent("inertia", inertia, count), _per_agent("damping", damping, count)
    if (inertia == 0).any():
        raise BadValue.of("inertia", "must be above 0")

    A, B = np.zeros((2 * count, 2 * count)), np.zeros((2 * count, count))
    A[::2, 1::2] = np.eye(count)
    A[1::2, ::2] = -laplacian / inertia[:, None]
    A[1::2, 1::2] = np.diag(-damping / inertia)
    B[1::2] = np.diag(1 / inertia)
    if options.get("comm") is None:
        tree = minimum_spanning_tree(-np.abs(np.triu(laplacian, 1)))
        options["comm"] = np.column_stack(tree.nonzero())
    names = {
        "state_names": [f"{what} at bus {k:.0f}" for k in buses for what in ("angle", "frequency")],
        "action_names": [f"power at bus {k:.0f}" for k in buses],
    }
    network = Network.from_continuous(A, B, dt, **names | options)
    return Scenario(network, noise_std=0.01, init_std=0.1, action_limit=20.0, state_limit=200.0)


def _doubt_negative_coupling(buses: Floats, laplacian: Floats) -> None:
    """Series capacitors are negative reactances, and harmless while the net coupling restores."""
    ties = np.triu(laplacian, 1)
    if ties.max() > 0 and np.linalg.eigvalsh(laplacian)[0] < -1e-9 * np.abs(laplacian).max():
        i, j = np.unravel_index(ties.argmax(), ties.shape)
        warn(
            f"buses {buses[i]:.0f} and {buses[j]:.0f} have a negative coupling, which drives their "
            f"angles apart, so the swing plant is unstable. Check the negative reactances"
        )


def _per_agent(name: str, value: ArrayLike, count: int) -> Floats:
    values = real_array(name, value)
    if values.shape not in ((), (count,)) or not (np.isfinite(values) & (values >= 0)).all():
        raise BadValue.of(
            name,
            "must be a number that is not negative, or one for each of the "
            f"{count} generator buses",
        )
    return np.zeros(count) + values


def reduced_susceptance(case: Mapping[str, object]) -> Floats:
    """Return the matrix from the generator buses' angles to their power, with loads held fixed."""
    return _reduced(case)[1]


def _reduced(case: Mapping[str, object]) -> tuple[Floats, Floats]:
    """Return the generator buses' numbers, and the susceptance matrix between them."""
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import splu

    bus, gen, branch = (_table(case, name) for name in ("bus", "gen", "branch"))
    bus = bus[np.argsort(bus[:, matpower.BUS_NUMBER])]
    numbers, live = bus[:, matpower.BUS_NUMBER], bus[:, matpower.BUS_TYPE] != _ISOLATED
    if (np.diff(numbers) == 0).any():
        raise ValueError(f"bus {numbers[np.diff(numbers).argmin()]:g} appears twice")

    running = gen[gen[:, matpower.GEN_STATUS] > 0]
    generators = np.unique(_rows_of(numbers, running[:, matpower.GEN_BUS], "gen"))
    generators = generators[live[generators]]
    if not 1 <= len(generators) <= MAX_DENSE_STATES // 2:
        raise ValueError(
            f"the case has {len(generators)} buses with a generator in service; "
            f"it needs at least 1, and the limit is {MAX_DENSE_STATES // 2:,}"
        )

    ends = _rows_of(numbers, branch[:, [matpower.FROM, matpower.TO]], "branch")
    in_service = (branch[:, matpower.BRANCH_STATUS] > 0) & live[ends].all(axis=1)
    branch, ends = branch[in_service], ends[in_service]
    tap = branch[:, matpower.TAP]
    reactance = branch[:, matpower.REACTANCE] * np.where(tap == 0, 1, tap)
    if (reactance == 0).any():
        a, b = numbers[ends[reactance == 0][0]]
        raise ValueError(f"the branch from bus {a:g} to bus {b:g} has no reactance")
    ties = sparse.csr_array((1 / reactance, tuple(ends.T)), shape=(len(bus), len(bus)))
    ties = ties + ties.T
    full = sparse.csr_array(sparse.diags_array(ties.sum(axis=1)) - ties)

    island = connected_components(ties)[1]
    loads = np.setdiff1d(np.flatnonzero(np.isin(island, island[generators])), generators)
    reduced = dense(full[generators][:, generators])
    if len(loads):
        to_loads = dense(full[loads][:, generators])
        try:
            reduced -= to_loads.T @ splu(full[loads][:, loads].tocsc()).solve(to_loads)
        except RuntimeError:
            raise ValueError(
                "the branches' reactances cancel, so the case cannot be reduced"
            ) from None
    return numbers[generators], (reduced + reduced.T) / 2


def _table(case: Mapping[str, object], name: str) -> Floats:
    used = matpower.USED_COLUMNS[name]
    if name not in case:
        raise ValueError(f"the case has no {name!r} table")
    table = np.atleast_2d(real_array(name, case[name]))
    if table.ndim != 2 or table.shape[1] <= max(used):
        raise ValueError(f"{name} needs at least {max(used) + 1} columns, got shape {table.shape}")
    # Unused columns may hold Inf, as generator limits often do.
    return as_matrix(name, np.where(np.isin(np.arange(table.shape[1]), used), table, 0))


def _rows_of(numbers: Floats, wanted: Floats, table: str) -> Ints:
    missing = wanted[~np.isin(wanted, numbers)]
    if len(missing):
        raise ValueError(f"{table} names bus {missing[0]:g}, which is not in the bus table")
    return np.searchsorted(numbers, wanted)
