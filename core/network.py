"""A network of coupled linear systems with a quadratic cost."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lqrnet.blocks import agent_blocks, entry_names
from lqrnet.costs import cost_matrix
from lqrnet.graphs import Graph, GraphLike, as_graph, coupling_graph, mixing_matrix, node_labels
from lqrnet.models import zero_order_hold
from lqrnet.sensors import (
    is_identity,
    noise_matrix,
    output_blocks,
    output_matrix,
    require_detectable,
    require_no_feedthrough,
)
from lqrnet.support import audit
from lqrnet.support.arrays import (
    MAX_DENSE_STATES,
    Floats,
    Matrix,
    MatrixLike,
    as_matrix,
    dense,
    frozen,
    is_number,
    real_array,
)
from lqrnet.support.checks import BadValue, positive_number, warn


def plant_matrices(A: MatrixLike, B: MatrixLike) -> tuple[Matrix, Matrix]:
    """Return checked copies of A and B."""
    A, B = as_matrix("A", A), as_matrix("B", B)
    n = A.shape[0]
    if A.shape != (n, n):
        raise BadValue.of("A", f"must be square, got shape {A.shape}")
    if B.shape[0] != n:
        raise BadValue.of("B", f"must have a row for each of A's {n} states, got shape {B.shape}")
    return A, B


def operating_values(name: str, value: object, size: int) -> Floats | None:
    """Return a checked copy of a part of the operating point. One number stands for all."""
    if value is None:
        return None
    values = real_array(name, value)
    if values.shape not in ((), (size,)) or not np.isfinite(values).all():
        each = name.removeprefix("operating_").removesuffix("s")
        raise BadValue.of(name, f"must be a finite number, or one per {each} ({size})")
    return frozen(np.zeros(size) + values)


class Network:
    """The plant x⁺ = A x + B u + G w, y = C x + v with stage cost x'Q x + u'R u, among agents.

    Agent i owns some entries of x, of u and of y. Its local cost is its rows of the stage cost,
    x_i'(Q x)_i + u_i'(R u)_i, so the local costs add up to the team's. Matrices may be dense or
    `scipy.sparse`, and stay as they were given. A network cannot be changed once it is built.

    Args:
        A: States × states.
        B: States × inputs. It need not be block diagonal.
        Q: Symmetric and positive semidefinite, or a number for that multiple of I. Default: 1.
        R: Symmetric and positive definite, or a number. Default: 1.
        state_dims: Each agent's number of states. Default: split evenly.
        action_dims: Each agent's number of inputs, which may be 0. Default: split evenly, and one
            agent per input if the states' split is not given either.
        comm: The two-way links, as pairs (i, j) counted from 0, an adjacency matrix or a networkx
            graph. Nodes 0, 1, ... are the agents of those numbers; other labels are taken in the
            graph's node order. Default: the coupling graph.
        weights: The doubly stochastic mixing matrix W, zero off the links. Default: Metropolis.
        state_owners: Instead of `state_dims`, each state's agent, for states in any order.
        action_owners: Likewise for the inputs.
        state_names: What each state is, for figures and tables. Names may repeat.
        action_names: Likewise for the inputs.
        C: Outputs × states: what the sensors read. Default: I, so the outputs are the states.
        G: States × noises: where each noise enters. Default: I, a noise for each state.
        output_dims: Each agent's number of outputs, which may be 0. Default: if each output reads
            the states of one agent, it is that agent's. Otherwise they are split evenly.
        output_owners: Instead of `output_dims`, each output's agent.
        output_names: What each output is.
        dt: The length of a step in seconds, if it is known. A and B are for one step already.
        operating_inputs: The real inputs are these plus u. One number, or one for each input.
        operating_outputs: The real readings are these plus y. Like `dt` and `operating_inputs`,
            they change no result, and go into an exported controller.

    Attributes:
        reads_states: Whether each agent's outputs are its own states.
        has_noise_per_state: Whether G is I.
    """

    _built = False
    # Here too, since a network that an earlier release pickled lacks them.
    dt: float | None = None
    operating_inputs: Floats | None = None
    operating_outputs: Floats | None = None

    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike,
        Q: MatrixLike | None = None,
        R: MatrixLike | None = None,
        state_dims: ArrayLike | None = None,
        action_dims: ArrayLike | None = None,
        comm: GraphLike | None = None,
        weights: MatrixLike | None = None,
        *,
        state_owners: ArrayLike | None = None,
        action_owners: ArrayLike | None = None,
        state_names: Iterable[str] | None = None,
        action_names: Iterable[str] | None = None,
        C: MatrixLike | None = None,
        G: MatrixLike | None = None,
        output_dims: ArrayLike | None = None,
        output_owners: ArrayLike | None = None,
        output_names: Iterable[str] | None = None,
        dt: float | None = None,
        operating_inputs: ArrayLike | None = None,
        operating_outputs: ArrayLike | None = None,
    ) -> None:
        A, B = plant_matrices(A, B)
        n, m = B.shape

        def stored_like_A(matrix: Matrix) -> Matrix:
            is_large = matrix.shape[0] > max(n, MAX_DENSE_STATES)  # R, for very many inputs
            return sparse.csr_array(matrix) if sparse.issparse(A) or is_large else dense(matrix)

        def cost(name: str, value: MatrixLike | None, size: int) -> Matrix:
            matrix = cost_matrix(name, 1 if value is None else value, size, definite=name == "R")
            return stored_like_A(matrix) if value is None or is_number(value) else matrix

        Q, R = cost("Q", Q, n), cost("R", R, m)
        self._matrices = {"A": frozen(A), "B": frozen(B), "Q": frozen(Q), "R": frozen(R)}
        self.states, self.inputs = agent_blocks(
            n, m, state_dims, action_dims, state_owners, action_owners
        )
        self.state_names = entry_names("state_names", state_names, n)
        self.action_names = entry_names("action_names", action_names, m)
        self.outputs = self.states
        if not (C is None and output_dims is None and output_owners is None):
            C = self._identity() if C is None else output_matrix(C, n)
            outputs = output_blocks(C, self.states, output_dims, output_owners)
            if not (is_identity(C) and outputs.matches(self.states)):
                require_detectable(A, C)
                self._matrices["C"], self.outputs = frozen(C), outputs
        if G is not None and not is_identity(G := noise_matrix(G, n)):
            self._matrices["G"] = frozen(G)
        self.reads_states = "C" not in self._matrices
        self.has_noise_per_state = "G" not in self._matrices
        self.output_names = entry_names("output_names", output_names, self.n_outputs)
        self.dt = None if dt is None else positive_number("dt", dt)
        self.operating_inputs = operating_values("operating_inputs", operating_inputs, m)
        self.operating_outputs = operating_values(
            "operating_outputs", operating_outputs, self.n_outputs
        )
        self.labels: Sequence[Hashable] = node_labels(comm, self.n_agents)
        self.graph: Graph = self.coupling if comm is None else as_graph("comm", comm, self.labels)
        self.weights: Matrix = frozen(
            stored_like_A(self.graph.metropolis_weights())
            if weights is None
            else mixing_matrix(weights, self.graph)
        )
        self._built = True
        audit.note_built(self)

    @classmethod
    def from_continuous(cls, A: MatrixLike, B: MatrixLike, dt: float, **options: Any) -> Network:
        """Discretise ẋ = A x + B u + G w with a zero-order hold of `dt` seconds.

        `options` are those of `Network`; Q and R weigh one step. The hold couples nearly all
        agents a little, so the links default to the coupling graph of the continuous system.
        With a G, the noise is held for a step as the inputs are. Without one, it is added to
        the states after each step.
        """
        dt = positive_number("dt", dt)
        # Whether the sensors show all modes is a question for the step, not for this A.
        unused = ("comm", "weights", "C", "G", "output_dims", "output_owners", "output_names")
        continuous = cls(A, B, **options | dict.fromkeys((*unused, "operating_outputs")))
        continuous.require_dense("discretising")
        if options.get("comm") is None:
            options["comm"] = continuous.comm
        rates = dense(continuous.A)
        if options.get("G") is not None:
            held = zero_order_hold(rates, np.eye(len(rates)), dt)[1]  # however wide G is
            options["G"] = held @ noise_matrix(options["G"], len(rates))
        return cls(*zero_order_hold(rates, dense(continuous.B), dt), dt=dt, **options)

    @classmethod
    def from_statespace(
        cls, system: Any, dt: float | None = None, *, outputs: bool = False, **options: Any
    ) -> Network:
        """Build a network from the A and B of a python-control (or SciPy) `StateSpace`.

        A continuous system needs `dt`. A discrete one is taken as it is. With `outputs=True`,
        agents read the outputs that the system's C gives, and its D must be zero.
        """
        if not all(hasattr(system, name) for name in ("A", "B", "dt")):
            raise BadValue.of("system", f"must be a StateSpace, got {type(system).__name__}")
        identity = np.eye(len(system.A))
        C, D = getattr(system, "C", identity), getattr(system, "D", 0)
        if outputs:
            require_no_feedthrough(D)
            options = {"C": C} | options
        elif "C" not in options and (not np.array_equal(C, identity) or np.any(D)):
            warn(
                "system's C and D are not used: agents see their states, not the outputs. "
                "Give outputs=True for them to read y = C x"
            )
        if system.dt is None and not hasattr(system, "to_discrete"):  # SciPy's None is continuous
            if dt is None:
                raise BadValue(
                    "dt",
                    "the timebase is unspecified, as system.dt is None: give dt if system is "
                    "continuous, or build it with dt=True if it is discrete",
                )
            warn("the timebase is unspecified, as system.dt is None: it is taken as continuous")
        if not system.dt:
            if dt is None:
                raise BadValue("dt", "system is not discrete: give dt, the step in seconds")
            return cls.from_continuous(system.A, system.B, dt, **options)
        if dt is not None and system.dt is not True and not np.isclose(dt, system.dt, atol=0):
            raise BadValue.of(
                "dt", f"is {dt}, but system is already discrete with step {system.dt}"
            )
        return cls(system.A, system.B, dt=dt if system.dt is True else system.dt, **options)

    def _read(self, name: str) -> Matrix:
        audit.note_read(self)
        return self._matrices[name] if name in self._matrices else self._identity()

    def _identity(self) -> Matrix:
        n = self.n_states
        is_small = n <= MAX_DENSE_STATES and not sparse.issparse(self._matrices["A"])
        return frozen(np.eye(n) if is_small else sparse.eye_array(n, format="csr"))

    @property
    def A(self) -> Matrix:
        return self._read("A")

    @property
    def B(self) -> Matrix:
        return self._read("B")

    @property
    def Q(self) -> Matrix:
        return self._read("Q")

    @property
    def R(self) -> Matrix:
        return self._read("R")

    @property
    def C(self) -> Matrix:
        return self._read("C")

    @property
    def G(self) -> Matrix:
        return self._read("G")

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the matrices, owners and links, whether they are stored dense or sparse."""
        content = hashlib.sha256()
        arrays = [self.states.owner, self.inputs.owner, self.graph.pairs]
        for matrix in map(sparse.csr_array, self._matrices.values()):
            # Single precision, since discretising differs in the last digits between machines.
            with np.errstate(over="ignore"):
                arrays += [matrix.indptr, matrix.indices, matrix.data.astype(np.float32)]
        if not self.reads_states:
            arrays.append(self.outputs.owner)
        for array in arrays:
            content.update(array.astype("<f8").tobytes() + b"|")
        return content.hexdigest()[:32]

    @property
    def n_agents(self) -> int:
        return len(self.states)

    @property
    def n_states(self) -> int:
        return self.states.total

    @property
    def n_inputs(self) -> int:
        return self.inputs.total

    @property
    def n_outputs(self) -> int:
        return self.outputs.total

    @property
    def n_noises(self) -> int:
        """The number of G's columns."""
        return self.n_states if self.has_noise_per_state else self._matrices["G"].shape[1]

    @property
    def state_dims(self) -> tuple[int, ...]:
        return tuple(self.states.sizes.tolist())

    @property
    def action_dims(self) -> tuple[int, ...]:
        return tuple(self.inputs.sizes.tolist())

    @property
    def output_dims(self) -> tuple[int, ...]:
        return tuple(self.outputs.sizes.tolist())

    @property
    def comm(self) -> list[tuple[int, int]]:
        """The links, each once as (i, j) with i < j."""
        return [(i, j) for i, j in self.graph.pairs.tolist()]

    @cached_property
    def coupling(self) -> Graph:
        """The graph of which agents move each other's states."""
        return coupling_graph(self._matrices["A"], self._matrices["B"], self.states, self.inputs)

    def parts(self) -> dict[str, Any]:
        """Return the arguments that build this network again, but for `physical_parts`."""
        owners = {"state_owners": self.states, "action_owners": self.inputs}
        names = {
            "state_names": self.state_names,
            "action_names": self.action_names,
            "output_names": self.output_names,
        }
        optional: dict[str, object] = {} if self.has_noise_per_state else {"G": self.G}
        if not self.reads_states:
            optional |= {"C": self.C, "output_dims": self.outputs.sizes.copy()}
            owners["output_owners"] = self.outputs
        return {
            "A": self.A,
            "B": self.B,
            "Q": self.Q,
            "R": self.R,
            "state_dims": self.states.sizes.copy(),
            "action_dims": self.inputs.sizes.copy(),
            "comm": self.graph.pairs,
            "weights": self.weights,
            **optional,
            **{name: split.owner.copy() for name, split in owners.items() if not split.consecutive},
            **{key: given for key, given in names.items() if given},
        }

    def physical_parts(self) -> dict[str, Any]:
        """Return the step and the operating point, where they are set, as plain numbers."""
        points = {
            "operating_inputs": self.operating_inputs,
            "operating_outputs": self.operating_outputs,
        }
        known = {key: values.tolist() for key, values in points.items() if values is not None}
        return known if self.dt is None else {"dt": self.dt, **known}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .toml, .json, .npz or .mat file that `load_network` reads back exactly."""
        # The one import that runs against the grain, since `files` builds on this module.
        from lqrnet.files.network_formats import write_parts

        write_parts(path, self.parts() | self.physical_parts())

    def require_dense(self, purpose: str) -> None:
        """Refuse at once what would take hours on dense copies of the matrices."""
        if max(self.n_states, self.n_inputs) > MAX_DENSE_STATES:
            raise ValueError(
                f"{purpose} works on dense matrices and is limited to {MAX_DENSE_STATES:,} states "
                f"and inputs; this network has {self.n_states:,} and {self.n_inputs:,}"
            )

    def __setattr__(self, name: str, value: object) -> None:
        if self._built:
            raise AttributeError(f"a Network cannot be changed: build a new one to set {name}")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        outputs = "" if self.reads_states else f"{self.n_outputs} outputs, "
        return (
            f"Network({self.n_agents} agents, {self.n_states} states, {self.n_inputs} inputs, "
            f"{outputs}{len(self.graph.pairs)} links)"
        )
