"""The classes whose objects a saved agent may hold.

They are found from the agent's class, which the user gives. A file can only choose among them, and
none of their code runs when an object is rebuilt.
"""

import inspect
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from types import FunctionType, ModuleType, SimpleNamespace

from lqrnet.envs.agents.agent import AgentTask
from lqrnet.envs.agents.packets import Inbox, Packet

_LIBRARIES = tuple(map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))
_KNOWN = {f"lqrnet:{cls.__name__}": cls for cls in (AgentTask, Inbox, Packet, SimpleNamespace)}


def helper_classes(agent: type) -> dict[str, type]:
    """Return the user's classes that the agent's code can name, unless two have the same name.

    The names leave out the module, which differs between a script and an import of its file.
    """
    packages = {_package(cls.__module__) for cls in agent.__mro__} - {"lqrnet", "builtins"}
    found: dict[str, set[type]] = {}
    seen: dict[int, object] = {}
    waiting: list[object] = [agent]
    while waiting:
        value = waiting.pop()
        if id(value) not in seen and _is_users(value, packages):
            seen[id(value)] = value
            waiting += _named_by(value)
            if isinstance(value, type) and not hasattr(value, "__del__"):
                found.setdefault(value.__qualname__, set()).add(value)
    unique = {}
    for name, classes in found.items():
        if len(classes) > 1:  # a dataclass with slots leaves an earlier self behind
            classes = set(filter(_goes_by_its_name, classes))
        if len(classes) == 1:
            unique[name] = classes.pop()
    return unique | {agent.__qualname__: agent} | _KNOWN


def _goes_by_its_name(cls: type) -> bool:
    return getattr(sys.modules.get(cls.__module__), cls.__qualname__, None) is cls


def _package(module: object) -> str:
    return str(module).partition(".")[0]


def _is_users(value: object, packages: set[str]) -> bool:
    if not isinstance(value, type | FunctionType | ModuleType):
        return False
    module = value.__name__ if isinstance(value, ModuleType) else value.__module__
    if _package(module) in packages:
        return True
    if _package(module) in ("lqrnet", *sys.stdlib_module_names):
        return False
    file = getattr(sys.modules.get(module), "__file__", None)
    return isinstance(file, str) and not file.startswith(_LIBRARIES)


def _named_by(value: object) -> Iterator[object]:
    if isinstance(value, FunctionType):
        yield from value.__globals__.values()
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # it is empty
                yield cell.cell_contents
    else:
        yield from vars(value).values()
    if inspect.isclass(value):
        yield from value.__mro__
        yield sys.modules.get(value.__module__)
