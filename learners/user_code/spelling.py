"""Finding an `Agent`'s method that was misspelt, and so would never be called."""

import inspect
from difflib import SequenceMatcher
from types import CodeType, FunctionType

from lqrnet.envs.agents.agent import Agent

_HOOKS = {name: hook for name, hook in vars(Agent).items() if inspect.isfunction(hook)}


def require_right_spelling(agent: type[Agent]) -> None:
    """Refuse a method that nothing calls, and that looks like one which the agent lacks."""
    own = [
        (name, method)
        for cls in agent.__mro__
        for name, method in vars(cls).items()
        if inspect.isfunction(method) and name not in _HOOKS
    ]
    called = {
        name
        for cls in agent.__mro__
        for member in vars(cls).values()
        if inspect.isfunction(code := getattr(member, "fget", member))
        for name in _names_in(inspect.unwrap(code).__code__)
    }
    for meant, hook in _HOOKS.items():
        for name, method in own if getattr(agent, meant) is hook else ():
            if name not in called and not name.startswith("_") and _resembles(name, method, hook):
                raise ValueError(
                    f"{agent.__name__} has a method {name}, which nothing calls, and none named "
                    f"{meant}. Rename it to {meant}, or to _{name} if it is something else"
                )


def _resembles(name: str, method: FunctionType, hook: FunctionType) -> bool:
    """The closer its arguments are to the hook's, the further its name may be."""
    name, arguments = name.lower(), list(inspect.signature(method).parameters)[1:]
    expected = list(inspect.signature(hook).parameters)[1:]
    likeness = SequenceMatcher(None, name, hook.__name__).ratio()
    if sorted(name) == sorted(hook.__name__):
        return True
    if arguments == expected:
        return likeness >= 0.6
    return bool(arguments) and likeness >= 0.85


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)
