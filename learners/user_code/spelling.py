"""Finding a method or a setting of an `Agent` that is misnamed, and so would never be used."""

import inspect
from collections.abc import Iterator
from difflib import SequenceMatcher

from lqrnet.envs.agents.agent import Agent
from lqrnet.support.bytecode import names_in
from lqrnet.support.checks import warn

_KNOWN = {name: member for name, member in vars(Agent).items() if not name.startswith("_")}


def require_right_spelling(agent: type[Agent]) -> None:
    """Look for a member that nothing in the class uses, and that resembles one which it lacks.

    What can only be a slip is refused. The rest may be for other code, and gets a warning.
    """
    members = [item for cls in agent.__mro__ if cls is not Agent for item in vars(cls).items()]
    used = {name for _, member in members for name in _names_used_by(member)}
    own = {n: member for n, member in members if not n.startswith("_")}
    unused = {n: member for n, member in own.items() if n not in used and n not in _KNOWN}
    if inspect.isfunction(unused.get("reset")):
        warn(
            f"{agent.__name__} has a method reset, which nothing calls. An episode starts when "
            f"observe(state, first) gets a true `first`"
        )
    for meant, default in _KNOWN.items():
        is_hook, expected = inspect.isfunction(default), _arguments(default)
        if meant in own or (meant in used and not is_hook):  # a constructor may set it
            continue
        for name, member in unused.items():
            arguments = _arguments(member)
            if (inspect.isfunction(member), bool(arguments)) != (is_hook, bool(expected)):
                continue
            fault = (
                f"{agent.__name__} has {'a method' if is_hook else 'an attribute'} {name}, which "
                f"nothing uses, and none named {meant}. Rename it to {meant}, or to _{name} if it "
                f"is something else"
            )
            likeness = SequenceMatcher(None, name.lower(), meant).ratio()
            is_jumbled = sorted(name.lower()) == sorted(meant)
            if is_hook and (is_jumbled or (arguments == expected and likeness >= 0.6)):
                raise ValueError(fault)
            if likeness >= 0.85:
                warn(fault)


def _names_used_by(member: object) -> Iterator[str]:
    code = member.fget if isinstance(member, property) else member
    while inspect.isfunction(code) or isinstance(code, staticmethod | classmethod):
        yield from names_in(code.__code__) if inspect.isfunction(code) else ()
        code = getattr(code, "__wrapped__", None)


def _arguments(member: object) -> list[str]:
    return list(inspect.signature(member).parameters)[1:] if inspect.isfunction(member) else []
