"""How the user asks for a file to be read, and how to tell them what to ask instead."""

import json
import os
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from lqrnet.files.network_formats import KEYS, SINCE_VERSION_3
from lqrnet.files.text import match_keys
from lqrnet.support.checks import BadValue, positive_number, whole_number


class Unclear(ValueError):
    """A file cannot be read as given, but could be with other arguments.

    `ways` holds those arguments for each reading, under the condition on which it is right.
    """

    def __init__(self, message: str, ways: Mapping[str, Mapping[str, object]]) -> None:
        super().__init__(message)
        self.ways = ways


class Missing(Unclear):
    """A variable that is needed is not in the file."""


class Feedthrough(Unclear):
    """The plant's D is not zero. No call that is suggested for another fault may set it aside."""


@dataclass(frozen=True)
class Request:
    """The arguments of `load_network`."""

    path: str
    dt: float | None
    keys: dict[str, str | None]
    n_agents: int | None
    continuous: bool | None
    outputs: bool

    @classmethod
    def checked(
        cls,
        path: str | os.PathLike[str],
        dt: object,
        keys: object,
        n_agents: object,
        continuous: object,
        outputs: object,
    ) -> Self:
        keys = {} if keys is None else keys
        if not isinstance(keys, Mapping) or not all(
            isinstance(key, str) and isinstance(name, str | None) for key, name in keys.items()
        ):
            raise BadValue.of("keys", f'must name variables, as in {{"B": "B2"}}, got {keys!r:.60}')
        if not isinstance(continuous, bool | np.bool_ | None):
            raise BadValue.of("continuous", f"must be True, False or None, got {continuous!r:.60}")
        if not isinstance(outputs, bool | np.bool_):
            raise BadValue.of("outputs", f"must be True or False, got {outputs!r:.60}")
        # None may also stand for any variable of the file, which is then left alone in silence.
        # C, D and G keep their case for that, since a file may have a c, d or g as well.
        lower = [key.lower() for key in KEYS if key not in SINCE_VERSION_3]
        ours = {k: v for k, v in keys.items() if v is not None or k.strip().lower() in lower}
        matched = match_keys(ours, KEYS, lambda _: "keys, which goes from our name to the file's")
        return cls(
            os.fspath(path),
            None if dt is None else positive_number("dt", dt),
            matched | {name: None for name in keys if name not in ours},
            None if n_agents is None else whole_number("n_agents", n_agents, low=1),
            None if continuous is None else bool(continuous),
            bool(outputs),
        )

    def changed(self, **changes: Any) -> Self:
        return replace(self, **changes | {"keys": self.keys | changes.get("keys", {})})

    def __str__(self) -> str:
        """Return the call, and the same as flags."""
        arguments, flags = [json.dumps(self.path, ensure_ascii=False)], []
        if self.dt is not None:
            arguments.append(f"dt={self.dt:g}")
            flags.append(f"--dt {self.dt:g}")
        if self.keys:
            arguments.append(f"keys={self.keys}".replace("'", '"'))
            flags += ["--key " + shlex.quote(f"{k}={name or ''}") for k, name in self.keys.items()]
        if self.n_agents is not None:
            arguments.append(f"n_agents={self.n_agents}")
            flags.append(f"--n-agents {self.n_agents}")
        if self.continuous is not None:
            arguments.append(f"continuous={self.continuous}")
            flags.append("--continuous" if self.continuous else "--discrete")
        if self.outputs:
            arguments.append("outputs=True")
            flags.append("--outputs")
        return f"load_network({', '.join(arguments)}), or {' '.join(flags) or 'no flags'}"
