"""Standard MARL agents, by name. Each is a function of (env, steps, seed) in a file of its name.

They keep the rules that the benchmark has for anyone's function, and it watches them likewise.
"""

import importlib
from collections.abc import Callable
from importlib.util import find_spec

_LIBRARIES = {"jax": ("jax", "optax"), "sb3": ("stable_baselines3",), "benchmarl": ("benchmarl",)}
#: The extra of lqrnet that each needs.
_EXTRAS = {
    **dict.fromkeys(("ippo", "mappo", "dial", "gnn"), "jax"),
    "sb3-ppo": "sb3",
    **dict.fromkeys(("benchmarl-mappo", "benchmarl-maddpg", "benchmarl-qmix"), "benchmarl"),
}
NAMES = tuple(_EXTRAS)


def load(name: str) -> Callable[..., object]:
    extra, spelled = _EXTRAS[name], name.replace("-", "_")
    if missing := [library for library in _LIBRARIES[extra] if not find_spec(library)]:
        raise ValueError(
            f"{name} needs {' and '.join(missing)}: install lqrnet with its [{extra}] extra"
        )
    function: Callable[..., object] = vars(importlib.import_module(f"{__name__}.{spelled}"))[
        spelled
    ]
    return function
