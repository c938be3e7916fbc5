"""Finding the `reset` that belongs to a user's policy."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from gymnasium import Env
from pettingzoo import AECEnv, ParallelEnv

from lqrnet.scoring.user_code.reach import Reach
from lqrnet.scoring.user_code.snapshot import Kept, holds


def reset(policy: object) -> None:
    if method := _own_reset(policy):
        method()


def never_reset(policy: object, changes: Sequence[Kept], skip: Sequence[object]) -> list[str]:
    """Name the classes with a `reset` whose objects a policy changed, if it has none itself."""
    code = getattr(policy, "__code__", None) or getattr(type(policy).__call__, "__code__", None)
    if not changes or _own_reset(policy) or (code and "reset" in code.co_names):  # it sees to that
        return []
    reach, by_name = Reach(skip), defaultdict(list)
    reach.add([policy])
    for value in filter(_has_reset, reach.objects.values()):
        by_name[type(value).__name__].append(value)
    return sorted(name for name, objects in by_name.items() if holds(objects, changes, skip))


def _own_reset(policy: object) -> Callable[[], object] | None:
    """Return its `reset`, or that of the object which it is a method, a partial or a wrapper of."""
    if hasattr(policy, "reset"):
        return policy.reset
    while (policy := _stood_for(policy)) is not None:
        if _has_reset(policy) and hasattr(policy, "reset"):
            with suppress(TypeError, ValueError):  # it may need arguments
                inspect.signature(policy.reset).bind()
                return policy.reset
    return None


def _stood_for(policy: object) -> object:
    if inspect.ismethod(policy):
        return policy.__self__
    if isinstance(policy, partial):  # of a callable, or of a class's method and an object
        first = policy.args[0] if policy.args else None
        is_unbound = getattr(type(first), getattr(policy.func, "__name__", ""), None) is policy.func
        return first if is_unbound else policy.func
    return vars(policy).get("__wrapped__") if inspect.isfunction(policy) else None


def _has_reset(value: object) -> bool:
    """An env's `reset` is another thing. Only the class is asked, as a proxy has every name."""
    cls = type(value)
    return hasattr(cls, "reset") and not issubclass(cls, ParallelEnv | AECEnv | Env)
