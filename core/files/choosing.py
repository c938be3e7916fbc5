"""Which of a file's variables is which part of a network. The others are left alone."""

import math
import re
from difflib import SequenceMatcher

import numpy as np

from lqrnet.files.matpower import case_prefixes
from lqrnet.files.network_formats import FORMAT_VERSION, KEYS, NetworkFile
from lqrnet.files.request import Missing, Request, Unclear
from lqrnet.files.text import prefixed, require_version
from lqrnet.files.variables import Unreadable, shape_of
from lqrnet.support.checks import one_of, warn

#: What MATLAB calls them.
_ALIASES = {"dt": "Ts", "state_names": "StateName", "action_names": "InputName"}
#: The other matrices of a state-space model, which even a text file may hold.
_MODEL_MATRIX = re.compile(r"[A-D](\d{0,2}|[cduwyz])", re.IGNORECASE)
#: The usual names of the control input, where B1 or Bw is a disturbance.
_CONTROL_INPUTS = ("B2", "Bu", "B_u")


class PowerFlowCase(ValueError):
    """The file holds a grid, and no matrices of a plant."""


class SavedResult(ValueError):
    """The file holds a training run."""


def choose_variables(file: NetworkFile, request: Request) -> dict[str, str]:
    """Return the name of the variable for each key that the file has."""
    choice = _Choice(file, request)
    choice.take("version")  # first, since a newer format may have keys unknown to us
    choice.check_version()
    choice.take_plant()
    for key in KEYS:
        if key not in ("version", "A"):
            choice.take(key)
    choice.refuse_misspellings()
    choice.require_matrices()
    if not file.is_text:
        choice.drop_namesakes()
    choice.doubt_the_rest()
    return choice.names


class _Choice:
    def __init__(self, file: NetworkFile, request: Request) -> None:
        self.file, self.request, self.variables = file, request, file.variables
        self.names: dict[str, str] = {}
        #: The struct that holds A, such as "sys.". Other structs are not searched.
        self.scope = ""

    def _matches(self, *spellings: str) -> list[str]:
        """Return the variables so named in A's struct, else in those inside it, else outside."""
        lower = {spelling.lower() for spelling in spellings}
        found = [name for name in self.variables if _field(name).lower() in lower]
        if not self.file.is_text:  # MATLAB tells A from a
            found = [name for name in found if not _is_blank(name, self.variables[name])]
        for near in (
            [name for name in found if _struct(name) == self.scope],
            [name for name in found if self.scope and name.startswith(self.scope)],
            [name for name in found if not _struct(name)],
        ):
            exact = [name for name in near if _field(name) in spellings]
            if near:
                return exact if exact and not self.file.is_text else near
        return []

    def take(self, key: str) -> None:
        keys = self.request.keys
        if key not in keys:
            found = self._matches(key, _ALIASES.get(key, key))
            found = [name for name in found if name not in keys.values()]
        elif (given := keys[key]) is None:
            return
        else:
            found = [given] if given in self.variables else self._matches(given)
            if not found:
                raise Missing(f"{self.file.path}: the variable {given!r} is missing", {})
        if len(found) > 1 and not (key == "dt" and self._agree(found)):
            raise Unclear(
                f"{self.file.where(found[1])}: the key {key!r} appears twice, "
                f"as {found[0]} and as {found[1]}",
                {f"For {name}": {"keys": {key: name}} for name in found[:2]},
            )
        if found:
            self.names[key] = found[0]

    def _agree(self, names: list[str]) -> bool:
        return all(np.array_equal(self.variables[names[0]], self.variables[k]) for k in names)

    def check_version(self) -> None:
        if "version" not in self.names:
            return
        value = self.variables[self.names["version"]]
        value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
        if not self.file.is_text and (type(value) not in (int, float) or value % 1):
            del self.names["version"]  # that of something else
            return
        try:
            require_version(self.file.path, value, FORMAT_VERSION)
        except ValueError as error:
            ways = {"If that is the version of something else": {"keys": {"version": None}}}
            raise Unclear(str(error), {} if self.file.is_text else ways) from None

    def take_plant(self) -> None:
        """Take A, from a struct if need be."""
        self.take("A")
        nested = [name for name in self.variables if _struct(name) and _field(name) in ("A", "a")]
        if "A" not in self.request.keys and nested:
            if "A" in self.names:
                other = self.request.changed(keys={"A": nested[0]})
                warn(f"{self.file.path}: A is read, and not {nested[0]}. For that one: {other}")
            elif len(nested) > 1:
                raise Unclear(
                    f"{self.file.path}: there are {len(nested)} models in this file",
                    {f"For {name}": {"keys": {"A": name}} for name in nested[:3]},
                )
            else:
                self.names["A"] = nested[0]
        self.scope = _struct(self.names.get("A", ""))

    def _unused(self) -> list[str]:
        used = {*self.names.values(), *self.request.keys.values()}
        return [k for k in self.variables if k not in used and _struct(k) in ("", self.scope)]

    def refuse_misspellings(self) -> None:
        ours = {key.lower() for key in (*KEYS, *_ALIASES.values())}
        for name in self._unused() if not self.file.is_text else self.variables:
            field, where = _field(name).lower(), self.file.where(name)
            if name in self.names.values() or (field in ours and not _struct(name)):
                continue
            if self.file.is_text and not _MODEL_MATRIX.fullmatch(name):
                with prefixed(where):
                    one_of("key", name, KEYS)
            for key in KEYS:
                if key not in self.names | self.request.keys and _misspells(field, key):
                    raise Unclear(
                        f"{where}: unknown key {name!r}: did you mean {key!r}?",
                        {"If so": {"keys": {key: name}}, "If not": {"keys": {key: None}}},
                    )

    def require_matrices(self) -> None:
        path = self.file.path
        if "A" not in self.names and case_prefixes(self.variables):
            raise PowerFlowCase(
                f'{path}: this is a MATPOWER case: read it with power_grid("{path}")'
            )
        if "A" not in self.names and "header" in self.variables and "steps" in self.variables:
            raise SavedResult(f'{path}: this is a saved result: read it with load_result("{path}")')
        for key in ("A", "B"):
            if key not in self.names:
                ways = {f"If it is {k}": {"keys": {key: k}} for k in self._candidates(key)[:3]}
                raise Missing(f"{path}: the key {key} is missing{self._why_missing()}", ways)

    def _candidates(self, key: str) -> list[str]:
        """Return the variables that could be A or B, the likeliest first."""
        a_name = self.names.get("A", "")
        height = (shape_of(self.variables.get(a_name)) or (None,))[0]

        def could_be(name: str) -> bool:
            shape = shape_of(self.variables[name])
            if shape is None:  # a table or a file, of a shape that is not known yet
                return _field(name).upper().startswith(key)
            if key == "A":
                return len(shape) == 2 and shape[0] == shape[1] > 0
            return len(shape) in (1, 2) and height in (None, shape[0])

        if key == "A" and self._is_second_order():
            return []
        found = [name for name in self.variables if name not in self.names.values()]
        found = [name for name in found if could_be(name) and _field(name) not in ("C", "D")]
        alike = [name for name in found if _field(name).upper().startswith(key)]
        return sorted(
            alike or found,
            key=lambda name: (
                _field(name)[1:] != _field(a_name)[1:],  # Bd goes with Ad
                _field(name) not in _CONTROL_INPUTS,
            ),
        )

    def _is_second_order(self) -> bool:
        return {"M", "K"} <= {_field(name) for name in self.variables}

    def _why_missing(self) -> str:
        for name, value in self.variables.items():
            if isinstance(value, Unreadable):
                return f", and {name} is {value.what}. {value.advice}"
        if "A" not in self.names and self._is_second_order():
            return (
                ". For a model M q'' + D q' + K q = F u, save E = blkdiag(I, M), "
                "A = [0 I; -K -D] and B = [0; F]"
            )
        return ""

    def drop_namesakes(self) -> None:
        """Leave alone what only shares a letter with Q, R or E."""
        fields = {_field(name) for name in self.variables}
        if {"S", "hsv"} <= fields and "R" not in self.request.keys:
            self.names.pop("R", None)  # in SLICOT's benchmarks, S and R are factors of the Gramians
        for key in ("E", "Q", "R"):
            name = self.names.get(key)
            if name is None or key in self.request.keys:
                continue
            shape = shape_of(self.variables[name]) or ()
            number = shape_of(self.variables[name]) is not None and math.prod(shape) == 1
            other_case = _field(name).islower() and _field(self.names["A"]).isupper()
            square = len(shape) == 2 and shape[0] == shape[1] and not number
            if other_case and not square and self._unused():
                del self.names[key]
                other = self.request.changed(keys={key: name})
                warn(f"{self.file.path}: {name} is left alone. If it is {key}: {other}")
            elif (other_case and self._unused()) or (number and self._is_lone_constant(key)):
                other = self.request.changed(keys={key: None})
                warn(f"{self.file.path}: {name} is read as our {key}. If it is not: {other}")

    def _is_lone_constant(self, key: str) -> bool:
        """Say whether a number called Q or R stands among other numbers, as a resistance would."""
        shapes = [
            shape_of(self.variables[k]) for k in self._unused() if _field(k) not in ("C", "D")
        ]
        partner = {"Q": "R", "R": "Q"}.get(key)
        return bool(partner) and partner not in self.names and bool({(), (1, 1)} & set(shapes))

    def doubt_the_rest(self) -> None:
        """Point out variables that would make this another plant."""
        a_name = self.names["A"]
        shape, ending = shape_of(self.variables[a_name]) or (), _field(a_name)[1:]
        for name in self._unused():
            field, other = _field(name), shape_of(self.variables[name]) or ()
            if ending and field in (f"B{ending}", f"E{ending}"):
                key, role = field[0], f"the {field[0]} that goes with {a_name}"
            elif field == "M" and other == shape != (1, 1) and "E" not in self.names:
                key, role = "E", "a mass matrix"
            elif field in _CONTROL_INPUTS and other[:1] == shape[:1]:
                key, role = "B", "the control input"
            else:
                continue
            if key not in self.request.keys:
                call = self.request.changed(keys={key: name})
                warn(f"{self.file.path}: {name} is left alone. If it is {role}: {call}")


def _field(name: str) -> str:
    return name.rpartition(".")[2].strip()


def _struct(name: str) -> str:
    return name[: name.rfind(".") + 1]


def _is_blank(name: str, value: object) -> bool:
    """Say whether this is MATLAB's [] or '' for what is not set. No links are not that."""
    if not isinstance(value, np.ndarray) or _field(name).lower() == "comm":
        return False
    return value.size == 0 or (value.dtype.kind == "U" and not any(value.flat))


def _misspells(name: str, key: str) -> bool:
    if len(key) < 4 or key == "version" or name[:1] != key[0] or name == key:
        return False
    return sorted(name) == sorted(key) or SequenceMatcher(None, name, key).ratio() > 0.82
