"""Which of a file's variables is which part of a network."""

from difflib import SequenceMatcher

import numpy as np

from lqrnet.files.leftovers import MODEL_MATRIX
from lqrnet.files.matpower import case_prefixes
from lqrnet.files.network_formats import (
    FORMAT_VERSION,
    KEYS,
    LINK_KEYS,
    SENSOR_KEYS,
    SINCE_VERSION_3,
    SINCE_VERSION_4,
    NetworkFile,
)
from lqrnet.files.request import Missing, Request, Unclear
from lqrnet.files.text import prefixed, require_version
from lqrnet.files.variables import ONE_NUMBER, Unreadable, field_of, shape_of
from lqrnet.support.checks import one_of, warn

#: What MATLAB calls them.
_ALIASES = {
    "dt": "Ts",
    "state_names": "StateName",
    "action_names": "InputName",
    "output_names": "OutputName",
}
#: The usual names of the control input and the measured output, where B1 or Bw is a disturbance,
#: and C1 or Cz is what the cost weighs.
_IN_THE_LOOP = ("B2", "Bu", "B_u", "C2", "Cy", "C_y")
#: The variables of models that have no A, and how to get one.
_OTHER_FORMS = {
    ("M", "K"): "For a model M q'' + D q' + K q = F u, save E = blkdiag(I, M), "
    "A = [0 I; -K -D] and B = [0; F]",
    ("ABCD",): "For Dymola's continuous model, save A = ABCD(1:nx, 1:nx), B = ABCD(1:nx, nx+1:end)",
}


class PowerFlowCase(ValueError):
    """The file holds a grid, and no matrices of a plant."""


class SavedResult(ValueError):
    """The file holds a training run."""


class Choice:
    """The name of the variable for each key that the file has, in `names`."""

    def __init__(self, file: NetworkFile, request: Request) -> None:
        self.file, self.request, self.variables = file, request, file.variables
        self.names: dict[str, str] = {}
        #: The variables that were used, or that the call or a warning has set aside.
        self.settled: set[str] = set()
        #: The struct that holds A, such as "sys.". Other structs are not searched.
        self.scope = ""
        self._take("version")  # first, since a newer format may have keys unknown to us
        self.version = self._version()
        self._take_plant()
        self.keys = self._keys_in_force(self.version)
        for key in self.keys:
            if key not in ("version", "A"):
                self._take(key)
        self._refuse_misspellings()
        self._require_matrices()
        self.settled |= set(self.names.values())
        if not file.is_text:
            self._drop_namesakes()

    def _matches(self, *spellings: str) -> list[str]:
        """Return the variables so named in A's struct, else in those inside it, else outside."""
        lower = {spelling.lower() for spelling in spellings}
        found = [name for name in self.variables if field_of(name).lower() in lower]
        if not self.file.is_text:  # MATLAB tells A from a
            found = [name for name in found if not _is_blank(name, self.variables[name])]
        for near in (
            [name for name in found if _struct(name) == self.scope],
            [name for name in found if self.scope and name.startswith(self.scope)],
            [name for name in found if not _struct(name)],
        ):
            exact = [name for name in near if field_of(name) in spellings]
            if near:
                return exact if exact and not self.file.is_text else near
        return []

    def _keys_in_force(self, version: int) -> list[str]:
        """Before version 3, C and G were left out. A file that loaded then is the same plant now.

        Text could hold neither G nor a word on its sensors, so there they speak for themselves.
        """
        keys, is_text = self.request.keys, self.file.is_text
        has_outputs = version >= 3 or self.request.outputs
        has_outputs |= is_text and any(map(self._spelt, SENSOR_KEYS))
        wanted = {key for key, name in keys.items() if name}
        if keys.get("C", has_outputs):
            wanted |= {"C", "D", *SENSOR_KEYS}
        if version >= 3 or is_text:
            wanted |= {"G", "sensor_std"}
        return [key for key in KEYS if key in wanted or key not in SINCE_VERSION_3]

    def _spelt(self, key: str) -> list[str]:
        """Return the variables that go by the name of a key."""
        if key != "D":
            return self._matches(key, _ALIASES.get(key, key))
        # The D that joins this C and this B: D22 for C2 and B2, and Dd for Cd and Bd.
        y, u = (field_of(self.names.get(part, ""))[1:].strip("_") for part in "CB")
        endings = (y + u, (y or "2") + (u or "2"), (y or "y") + (u or "u"), u or "u", y, "")
        return next(filter(None, (self._matches(f"D{end}", f"D_{end}") for end in endings)), [])

    def _take(self, key: str) -> None:
        keys, found = self.request.keys, self._spelt(key)
        self.settled.update(found)
        if key not in keys:
            # The links' options may share a table with comm.
            taken = [name for other, name in keys.items() if other not in LINK_KEYS]
            found = [name for name in found if name not in taken]
        elif (given := keys[key]) is None:
            return
        else:
            found = [given] if given in self.variables else self._matches(given)
            if not found:
                raise Missing(f"{self.file.path}: the variable {given!r} is missing", {})
        values = [self.variables[name] for name in found]
        if len(found) > 1 and not (key == "dt" and all(map(np.array_equal, values, values[1:]))):
            raise Unclear(
                f"{self.file.where(found[1])}: the key {key!r} appears twice, "
                f"as {found[0]} and as {found[1]}",
                {f"For {name}": {"keys": {key: name}} for name in found[:2]},
            )
        if found:
            self.names[key] = found[0]

    def _version(self) -> int:
        """Return that of our format, or 0 for a file that has none."""
        if "version" not in self.names:
            return 0
        value = self.variables[self.names["version"]]
        value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
        if not self.file.is_text and (type(value) not in (int, float) or value % 1):
            del self.names["version"]  # that of something else
            return 0
        try:
            require_version(self.file.path, value, FORMAT_VERSION)
        except ValueError as error:
            ways = {"If that is the version of something else": {"keys": {"version": None}}}
            raise Unclear(str(error), {} if self.file.is_text else ways) from None
        return int(value)

    def _take_plant(self) -> None:
        """Take A, from a struct if need be."""
        self._take("A")
        nested = [name for name in self.variables if _struct(name) and field_of(name) in ("A", "a")]
        nested = [name for name in nested if field_of(name) == "A"] or nested
        if nested and "A" not in self.request.keys | self.names:
            if len(nested) > 1:
                raise Unclear(
                    f"{self.file.path}: there are {len(nested)} models in this file",
                    {f"For {name}": {"keys": {"A": name}} for name in nested[:3]},
                )
            self.names["A"] = nested[0]
        self.scope = _struct(self.names.get("A", ""))

    def _unused(self) -> list[str]:
        used = {*self.names.values(), *self.request.keys.values()}
        return [k for k in self.variables if k not in used and _struct(k) in ("", self.scope)]

    def _refuse_misspellings(self) -> None:
        ours = {key.lower() for key in (*KEYS, *_ALIASES.values())}
        for name in self._unused() if not self.file.is_text else self.variables:
            field, where = field_of(name).lower(), self.file.where(name)
            if name in self.names.values() or (field in ours and not _struct(name)):
                continue
            if self.file.is_text and not MODEL_MATRIX.fullmatch(name.capitalize()):
                with prefixed(where):
                    one_of("key", name, KEYS)
            for key in self.keys:
                is_open = key not in self.names and not {key, name} & self.request.keys.keys()
                if is_open and _misspells(field, key):
                    raise Unclear(
                        f"{where}: unknown key {name!r}: did you mean {key!r}?",
                        {"If so": {"keys": {key: name}}, "If not": {"keys": {name: None}}},
                    )

    def _require_matrices(self) -> None:
        path = self.file.path
        if "A" not in self.names and case_prefixes(self.variables):
            raise PowerFlowCase(
                f'{path}: this is a MATPOWER case: read it with power_grid("{path}")'
            )
        if "A" not in self.names and "header" in self.variables and "steps" in self.variables:
            raise SavedResult(f'{path}: this is a saved result: read it with load_result("{path}")')
        # In a file of ours, the outputs are the states unless there is a C.
        needs_C = self.request.outputs and "C" in self.keys and "version" not in self.names
        key = next((key for key in ("ABC" if needs_C else "AB") if key not in self.names), None)
        if key is None:
            return
        missing, fields = f"{path}: the key {key} is missing", set(map(field_of, self.variables))
        for needed, advice in _OTHER_FORMS.items():
            if key == "A" and fields.issuperset(needed):
                raise Missing(f"{missing}. {advice}", {})
        unread = {k: v for k, v in self.variables.items() if isinstance(v, Unreadable)}
        why = next((f", and {k} is {v.what}. {v.advice}" for k, v in unread.items()), "")
        ways = {f"If it is {k}": {"keys": {key: k}} for k in self._candidates(key)[:3]}
        raise Missing(missing + why, ways)

    def _candidates(self, key: str) -> list[str]:
        """Return the variables that could be A, B or C, the likeliest first."""
        a_name = self.names.get("A", "")
        a_shape = shape_of(self.variables.get(a_name))
        found = []
        for name, value in self.variables.items():
            field, shape = field_of(name), shape_of(value)
            if shape is None:  # a table or a file, of a shape that is not known yet
                fits = field.upper().startswith(key) and not isinstance(value, np.ndarray)
            elif key == "A":
                fits = len(shape) == 2 and shape[0] == shape[1] > 0
            else:
                side = -1 if key == "C" else 0
                fits = len(shape) in (1, 2) and (not a_shape or shape[side] == a_shape[0])
            if fits and name not in self.names.values() and field not in ("C", "D"):
                found.append(name)
        return sorted(
            [name for name in found if field_of(name).upper().startswith(key)] or found,
            key=lambda name: (
                field_of(name)[1:] != field_of(a_name)[1:],  # Bd goes with Ad
                field_of(name) not in _IN_THE_LOOP,
            ),
        )

    def _drop_namesakes(self) -> None:
        """Leave alone what only shares a letter with Q, R or E."""
        fields = {field_of(name) for name in self.variables}
        if {"S", "hsv"} <= fields and "R" not in self.request.keys:
            self.names.pop("R", None)  # in SLICOT's benchmarks, S and R are factors of the Gramians
            self.settled.update(self._matches("S", "hsv"))
        for key in ("E", "Q", "R"):
            name = self.names.get(key)
            if name is None or key in self.request.keys:
                continue
            shape, rest = shape_of(self.variables[name]), self._unused()
            shapes = {shape_of(self.variables[k]) for k in rest if field_of(k) not in ("C", "D")}
            is_number = shape in ONE_NUMBER
            is_square = shape and len(shape) == 2 and shape[0] == shape[1] and not is_number
            other_case = field_of(name).islower() and field_of(self.names["A"]).isupper() and rest
            # A lone number among other numbers may be a resistance, or a charge.
            is_lone = key != "E" and not {"Q", "R"} <= self.names.keys()
            if other_case and not is_square:
                del self.names[key]
                other = self.request.changed(keys={key: name})
                warn(f"{self.file.path}: {name} is left alone. If it is {key}: {other}")
            elif other_case or (is_number and is_lone and shapes & {(), (1, 1)}):
                other = self.request.changed(keys={key: None})
                warn(f"{self.file.path}: {name} is read as our {key}. If it is not: {other}")


def _struct(name: str) -> str:
    return name[: name.rfind(".") + 1]


def _is_blank(name: str, value: object) -> bool:
    """Say whether this is MATLAB's [] or '' for what is not set. No links are not that."""
    if not isinstance(value, np.ndarray) or field_of(name).lower() == "comm":
        return False
    return value.size == 0 or (value.dtype.kind == "U" and not any(value.flat))


def _misspells(name: str, key: str) -> bool:
    # A workspace may well have link_ids, link_delays or an operating_point.
    if len(key) < 4 or key in ("version", *SINCE_VERSION_4) or name[:1] != key[0] or name == key:
        return False
    return sorted(name) == sorted(key) or SequenceMatcher(None, name, key).ratio() > 0.82
