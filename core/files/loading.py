"""From a file's variables to the arguments of `Network`, with every doubt put to the user."""

import json
import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from lqrnet.blocks import Blocks, agent_blocks
from lqrnet.files.choosing import Choice
from lqrnet.files.leftovers import (
    MODEL_MATRIX,
    MOST_NAMED,
    Leftovers,
    could_matter,
    could_reach_outputs,
    left_alone,
    remedies,
)
from lqrnet.files.link_defaults import checked_link_defaults
from lqrnet.files.matrix_files import LINK_TABLES, Wanted
from lqrnet.files.network_formats import (
    KEYS,
    LINK_KEYS,
    NAME_KEYS,
    OUTPUT_SPLIT_KEYS,
    SCENARIO_KEYS,
    SPLIT_KEYS,
    NetworkFile,
)
from lqrnet.files.request import Feedthrough, Missing, Request, Unclear
from lqrnet.files.tables import Fits
from lqrnet.files.timebase import SOME_STEP, Timebase
from lqrnet.files.variables import ONE_NUMBER, listing, shape_of, summary
from lqrnet.graphs import TAKEN_AS_TWO_WAY
from lqrnet.models import Singular, looks_continuous, require_filled, without_descriptor
from lqrnet.network import Network, operating_values, plant_matrices
from lqrnet.noises import checked_noise_std, checked_sensor_std
from lqrnet.sensors import noise_matrix, output_blocks, output_matrix, require_no_feedthrough
from lqrnet.support import checks
from lqrnet.support.arrays import (
    MAX_DENSE_STATES,
    Floats,
    Ints,
    Matrix,
    as_gain,
    as_matrix,
    dense,
    number_or_vector,
    real_array,
)
from lqrnet.support.checks import BadValue

_MOST_CHANGES = 8


class StoredPlant:
    """A file's plant, as a request reads it.

    Attributes:
        network: The plant, held if it is continuous.
        is_stated: The file or the request says whether it is. If not, it is taken as discrete.
        defaults: The other fields of `Scenario` that the file sets.
    """

    def __init__(self, file: NetworkFile, request: Request) -> None:
        self._file, self._request = file, request
        self._choice, self._leftovers = Choice(file, request), Leftovers()
        self._names = self._choice.names
        try:
            self._build()
        except Unclear:
            raise
        except ValueError as error:
            raise self._placed(error) from None

    def _build(self) -> None:
        A, B, G = self._dynamics()
        self._n, self._m = B.shape
        timebase = self._timebase()
        hold = timebase.hold(self._request, A)
        self.is_stated = timebase.stated(self._request) is not None or hold is not None
        parts: dict[str, Any] = self._costs() | self._split(B)
        states = agent_blocks(self._n, self._m, *map(parts.get, SPLIT_KEYS))[0]
        parts |= self._links_and_names(len(states)) | self._sensors(states) | {"G": G}
        parts |= self._operating_point(self._n if parts["C"] is None else parts["C"].shape[0])
        with warnings.catch_warnings():
            if "one_way" in self._names:
                warnings.filterwarnings("ignore", f".*{TAKEN_AS_TWO_WAY}")
            self.network = (
                Network.from_continuous(A, B, hold, **parts)
                if hold
                else Network(A, B, dt=timebase.seconds, **parts)
            )
        self.defaults = {key: self._default(key) for key in SCENARIO_KEYS if key in self._names}
        self.defaults |= self._link_defaults()
        self._name_the_rest(held=hold is not None)

    def _placed(self, error: ValueError) -> Unclear:
        """Give an error the place of the key that it is about."""
        if not isinstance(error, BadValue) or error.name not in self._names:
            return Unclear(f"{self._file.path}: {error}", {})
        key, name = error.name, self._names[error.name]
        is_needed = self._file.is_text or key in ("A", "B", "C", "G") or isinstance(error, Singular)
        ways = {} if is_needed else {f"If {name} is something else": {"keys": {key: None}}}
        return (Feedthrough if key == "D" else Unclear)(f"{self._file.origin(name)}: {error}", ways)

    def _read(self, key: str, fits: Fits, *, square: bool = False, whole: bool = False) -> Any:
        try:
            wanted = Wanted(key, fits, square, whole, self._leftovers)
            return self._file.read(self._names[key], wanted)
        except ValueError as error:  # it has its place already
            raise Unclear(str(error), {}) from None

    def _square(self, key: str) -> Any:
        return self._read(key, lambda height, width: height == width, square=True)

    def _vector(self, key: str, size: int | None, *, whole: bool = False) -> float | Floats:
        """Return a number or a vector. MATLAB and tables have only rows and columns."""

        def fits(height: int, width: int) -> bool:
            return 1 in (height, width) and (size is None or height * width in (1, size))

        value = self._read(key, fits, whole=whole)
        is_line = sparse.issparse(value) and 1 in value.shape
        vector = real_array(key, dense(value) if is_line else value).squeeze()
        return vector if vector.ndim else vector.item()

    def _dynamics(self) -> tuple[Matrix, Matrix, Matrix | None]:
        """Return A, B and any G, with any E applied."""
        A = as_matrix("A", self._square("A"))
        n = A.shape[0]
        A, B = plant_matrices(A, self._columns("B", n))
        require_filled(A, B)
        G = _filled("G", noise_matrix(self._columns("G", n), n), n) if "G" in self._names else None
        if "E" not in self._names:
            return A, B, G
        E = as_matrix("E", self._square("E"), (n, n))
        return *without_descriptor(E, A, B), None if G is None else without_descriptor(E, A, G)[1]

    def _columns(self, key: str, n: int) -> Matrix:
        matrix = as_matrix(key, self._read(key, lambda height, _: height == n))
        return matrix.T if matrix.shape == (1, n) else matrix  # SciPy saves a vector as a row

    def _sensors(self, states: Blocks) -> dict[str, object]:
        """Return any C, and the split of the outputs."""
        n, path = self._n, self._file.path
        split: dict[str, object] = {
            k: self._vector(k, None, whole=True) for k in OUTPUT_SPLIT_KEYS if k in self._names
        }
        C = self._output_matrix() if "C" in self._names else None
        if "D" in self._names:
            shapes = ((n if C is None else C.shape[0], self._m), (1, 1))
            require_no_feedthrough(as_matrix("D", self._read("D", lambda *shape: shape in shapes)))
        if C is not None and not split:
            try:
                output_blocks(C, states, None, None)
            except BadValue:
                split["output_dims"] = _shares(C.shape[0], len(states))
                checks.warn(
                    f"{path}: {C.shape[0]} outputs do not split evenly, nor by whose states they "
                    f"read, so they go to {len(states)} agents in their order, as evenly as can "
                    f"be. To choose, put output_owners in the file"
                )
        return {"C": C} | split

    def _operating_point(self, outputs: int) -> dict[str, Floats | None]:
        point = {}
        for key, size in (("operating_inputs", self._m), ("operating_outputs", outputs)):
            try:
                if key in self._names:
                    point[key] = operating_values(key, self._vector(key, size), size)
            except ValueError as error:
                self._set_aside(key, error)
        return point

    def _output_matrix(self) -> Matrix:
        n = self._n
        C = as_matrix("C", self._read("C", lambda *shape: shape[1] == n or shape == (n, 1)))
        if C.shape[0] == n != C.shape[1]:
            C = C.T
            if C.shape[0] > 1:
                checks.warn(
                    f"{self._file.origin(self._names['C'])}: {self._names['C']} has a row for each "
                    f"state, and not a column, so its transpose is read as C"
                )
        return _filled("C", output_matrix(C, n), n)

    def _timebase(self) -> Timebase:
        step = continuous = None
        if "dt" in self._names:
            given = self._vector("dt", 1)
            step = checks.real_number("dt", given, -1.0 if np.array_equal(given, -1) else 0.0)
        if "continuous" in self._names:
            stored = self._square("continuous")
            continuous = dense(stored).item() if shape_of(stored) in ONE_NUMBER else None
            if continuous not in (0, 1):
                raise BadValue.of("continuous", "must be true or false")
        name = self._names.get("dt")
        return Timebase(
            self._file.where(name) if name else str(self._file.path),
            step,
            None if continuous is None else bool(continuous),
            versioned="version" in self._names,
        )

    def _costs(self) -> dict[str, Any]:
        costs: dict[str, Any] = {key: self._square(key) for key in ("Q", "R") if key in self._names}
        for key, value in costs.items():
            if not sparse.issparse(value) and shape_of(value) in ONE_NUMBER:
                costs[key] = np.ravel(value)[0]
        return costs

    def _split(self, B: Matrix) -> dict[str, object]:
        n, m, agents = self._n, self._m, self._request.n_agents
        sizes = dict(zip(SPLIT_KEYS, (None, None, n, m), strict=True))
        split: dict[str, object] = {
            k: self._vector(k, size, whole=True) for k, size in sizes.items() if k in self._names
        }
        if split:
            stored = len(agent_blocks(n, m, *map(split.get, SPLIT_KEYS))[0])
            if agents not in (None, stored):
                raise Unclear(
                    f"{self._file.path}: n_agents is {agents}, but the file splits its plant, "
                    f"for a fixed size of {stored} agents",
                    {"To go by the file": {"n_agents": None}},
                )
            return split
        return {} if agents is None and n % m == 0 else self._even_split(B)

    def _even_split(self, B: Matrix) -> dict[str, object]:
        path, agents = self._file.path, self._request.n_agents or min(B.shape)
        if agents > self._n:
            raise Unclear(
                f"{path}: n_agents is {agents}, but there are only {self._n} states",
                {"For example": {"n_agents": min(B.shape)}},
            )
        states, inputs = (_shares(size, agents) for size in B.shape)
        state_owners, action_owners = (np.repeat(np.arange(agents), k) for k in (states, inputs))
        rows, columns = B.nonzero()
        strays = np.setdiff1d(columns, columns[state_owners[rows] == action_owners[columns]])
        advice = "To choose, put state_owners and action_owners in the file"
        if self._request.n_agents is None:
            checks.warn(
                f"{path}: {self._n} states and {self._m} inputs do not split evenly, so they go to "
                f"{agents} agents in their order, as evenly as can be. {advice}, or say "
                f"{self._request.changed(n_agents=agents)}"
            )
        elif len(strays):
            checks.warn(
                f"{path}: n_agents splits states and inputs in their order, which gives input "
                f"{strays[0]} to an agent whose states it does not drive. {advice}"
            )
        return {"state_dims": states, "action_dims": inputs}

    def _links_and_names(self, agents: int) -> dict[str, Any]:
        parts = {key: self._file.texts(self._names[key]) for key in NAME_KEYS if key in self._names}
        if "comm" in self._names:
            parts["comm"] = self._read("comm", lambda *shape: shape == (agents, agents))
        if "weights" in self._names:
            parts["weights"] = self._square("weights")
        return parts

    def _link_defaults(self) -> dict[str, Any]:
        given: dict[str, Any] = {}
        for key in LINK_KEYS:
            try:
                if (value := self._link_option(key)) is not None:
                    given[key] = value
            except ValueError as error:
                self._set_aside(key, error)
        while True:
            try:
                defaults = checked_link_defaults(self.network, given)
                break
            except BadValue as error:
                self._set_aside(error.name, error)
                del given[error.name]
        for key in given:
            if key not in self._names:
                self._say_how_column_was_read(key)
        return defaults

    def _link_option(self, key: str) -> object:
        """Return the file's key, or else the column for it in the table that comm is."""
        if key not in LINK_TABLES:
            return self._vector(key, 1) if key in self._names else None
        wanted = Wanted(key, lambda *_: True, leftovers=self._leftovers, agents=self.network.labels)
        if key in self._names:
            try:
                value = self._file.read(self._names[key], wanted)
            except ValueError as error:  # it has its place already
                raise Unclear(str(error), {}) from None
            return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
        is_open = "comm" in self._names and key not in self._request.keys
        if not (is_open and self._leftovers.has_column_for(key)):
            return None
        with warnings.catch_warnings(action="ignore"):  # they were given for comm
            value = self._file.read(self._names["comm"], wanted)
        return value if key in self._leftovers.column_of else None

    def _set_aside(self, key: str, error: ValueError) -> None:
        """Raise the error, unless the values may be meant for something else, such as seconds."""
        self._leftovers.column_of.pop(key, None)
        if key not in self._names:  # a column beside comm, which is now named as unused
            return
        if self._file.is_text or self._choice.version >= 4 or key in self._request.keys:
            raise error
        placed = error if isinstance(error, Unclear) else self._placed(error)
        checks.warn(
            f"{placed}. So lqrnet does not use {self._names[key]}. If it is something else: "
            f"{self._request.changed(keys={key: None})}"
        )

    def _say_how_column_was_read(self, key: str) -> None:
        (place, column), comm = self._leftovers.column_of[key], self._names["comm"]
        unit = "in steps" if key == "link_delay" else "as a share from 0 to 1"
        explicit = (
            f"add the key {key} = {json.dumps(self._file.variables[comm], ensure_ascii=False)}"
            if self._file.is_text
            else f"say {self._request.changed(keys={key: comm})}"
        )
        checks.warn(
            f"{place}: the column {column} is read as the scenario's {key}, {unit}. A Network "
            f"alone does not keep it. To confirm this, {explicit}. If it is something else: "
            f"{self._request.changed(keys={key: None})}"
        )

    def _name_the_rest(self, held: bool) -> None:
        net, keys = self.network, self._request.keys
        sizes = (self._n, self._m, net.n_agents)
        names = (net.state_names, net.action_names, net.output_names)
        self._leftovers.report(held, filter(None, names))
        rest = {k: v for k, v in self._file.variables.items() if k not in self._choice.settled}
        for name, value in self._leftovers.variables.items():
            if value is not None and name.partition(":")[2] not in self._names:
                rest[name] = value
        for key in keys:
            checks.one_of("key", key, (*KEYS, *rest))
        for name in filter(MODEL_MATRIX.fullmatch, list(rest)):
            # A C in a sheet or a file of its own may be the identity, and a D zero.
            with suppress(ValueError), warnings.catch_warnings(action="ignore"):
                rest[name] = self._file.read(name, Wanted(name, lambda _, k: k in sizes[:2]))
        has_outputs = "C" in self._names

        def matters(name: str) -> bool:
            reaches = has_outputs and could_reach_outputs(name, rest[name], net.n_outputs)
            return reaches or could_matter(name, rest[name], *sizes, held)

        doubted = [name for name in rest if name not in keys and matters(name)]
        if doubted:
            ignoring = self._request.changed(keys=dict.fromkeys(doubted[:MOST_NAMED]))
            checks.warn(
                f"{self._file.path}: {left_alone([summary(k, rest[k]) for k in doubted])}. "
                f"{remedies(doubted, has_outputs)}. If none is needed: {ignoring}"
            )

    def _default(self, key: str) -> float | Matrix:
        net = self.network
        n, m, p = net.n_states, net.n_inputs, net.n_outputs
        if key == "noise_std":
            return checked_noise_std(net, self._vector(key, net.n_noises))
        if key == "sensor_std":
            return checked_sensor_std(net, self._vector(key, p))
        if key == "max_cycles":
            return checks.whole_number(key, self._vector(key, 1), low=1)
        if key == "initial_gain":
            gain = as_matrix(key, self._read(key, lambda *shape: shape == (m, p)))
            if gain.shape == (1, 1) != (m, p):
                return as_gain(key, gain[0, 0], (m, p))
            return as_gain(key, gain.T if m == 1 and gain.shape == (p, 1) else gain, (m, p))
        size = m if key == "action_limit" else n
        check = checks.positive_number if key.endswith("limit") else checks.real_number
        each = "input" if key == "action_limit" else "state"
        return number_or_vector(check, key, self._vector(key, size), size, each)


def _shares(total: int, agents: int) -> Ints:
    return total // agents + (np.arange(agents) < total % agents)


def _filled(key: str, matrix: Matrix, n: int) -> Matrix:
    """Refuse a size that a sparse matrix only declares, which could take all memory."""
    if max(matrix.shape) > max(n, MAX_DENSE_STATES, matrix.size):
        raise BadValue.of(key, f"declares shape {matrix.shape}, but has {matrix.size:,} entries")
    return matrix


def load_with_defaults(request: Request) -> tuple[Network, dict[str, Any]]:
    """Return a file's network, and the other fields of `Scenario` that it sets.

    An error says what call would work.
    """
    file = NetworkFile(request.path)
    try:
        plant = StoredPlant(file, request)
        return plant.network, plant.defaults
    except Unclear as error:
        lines = [str(error)]
        if error.ways or not file.is_text or isinstance(error, Missing):
            lines.append(f"The file holds {listing(file.variables)}.")
        for condition, changes in error.ways.items():
            lines.append(f"{condition}: {_completed(file, request.changed(**changes))}")
        raise ValueError("\n".join(lines)) from None


def _completed(file: NetworkFile, request: Request) -> Request:
    """Add what else the file would ask for, so that one message is enough."""
    with warnings.catch_warnings(action="ignore"):
        for _ in range(_MOST_CHANGES):
            try:
                plant = StoredPlant(file, request)
            except ValueError as error:
                if isinstance(error, Feedthrough) or not (
                    isinstance(error, Unclear) and error.ways
                ):
                    break
                request = request.changed(**next(iter(error.ways.values())))
                continue
            if plant.is_stated or not looks_continuous(plant.network.A):
                break
            request = request.changed(dt=SOME_STEP)
    return request


def load_network(
    path: str | os.PathLike[str],
    *,
    dt: float | None = None,
    keys: Mapping[str, str | None] | None = None,
    n_agents: int | None = None,
    continuous: bool | None = None,
    outputs: bool = False,
) -> Network:
    """Read a .toml, .json, .npz, .mat or .xlsx file whose keys are the arguments of `Network`.

    An invertible E of a descriptor model is applied, and a warning names what else may matter.
    `Scenario.load` also keeps the file's noise, limits, episode length, first gain, and the
    options of its links.

    Args:
        dt: The model is continuous, and is to be held for this step.
        keys: The file's names for ours, such as {"B": "B2"}. None leaves a variable alone.
        n_agents: Split states and inputs in their order, as evenly as can be.
        continuous: Whether the model is continuous, where the file's own dt or Ts leaves it open.
        outputs: Agents read y = C x. The C and G of a file that lqrnet saved are always used. In
            other files, C needs this, and G needs its key, such as {"G": "B1"}.
    """
    return load_with_defaults(Request.checked(path, dt, keys, n_agents, continuous, outputs))[0]
