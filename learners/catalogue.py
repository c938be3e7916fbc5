"""Finding a learner by its name, and what options it takes."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from lqrnet.learners import relayed
from lqrnet.learners.paper.distributed_q import DQG, DQP, STQ
from lqrnet.learners.protocol import Learner
from lqrnet.learners.sources import Source
from lqrnet.learners.team.agent import Agent
from lqrnet.learners.team.team import Team
from lqrnet.learners.zeroth_order import ZerothOrder
from lqrnet.support.checks import one_of

LEARNERS: dict[str, Any] = {
    cls.name: cls for cls in (STQ, DQG, DQP, *relayed.LEARNERS, ZerothOrder)
}


def resolve(learner: Any) -> Any:
    """Return the class, object or function that a name stands for, and anything else as it is."""
    if isinstance(learner, str) and ":" in learner:
        learner = Source.read(learner)
    if isinstance(learner, Source):
        return learner.load()
    if isinstance(learner, str):
        return LEARNERS[one_of("learner", learner, [*LEARNERS, "file.py:Name"])]
    return learner


def name_of(learner: Any) -> str:
    if isinstance(learner, str):
        return learner
    names = (getattr(learner, key, None) for key in ("label", "name", "__name__"))
    return next((name for name in names if isinstance(name, str)), type(learner).__name__)


def named(learners: Any) -> dict[str, Any]:
    """Return {label: learner} for one learner, several, or such a dict."""
    if isinstance(learners, Mapping):
        return dict(learners)
    found: dict[str, Any] = {}
    for learner in (
        learners if isinstance(learners, Iterable) and not isinstance(learners, str) else [learners]
    ):
        if found.setdefault(name_of(learner), learner) != learner:
            raise ValueError(
                f"two learners are called {name_of(learner)}: give them as {{label: learner}}"
            )
    if not found:
        raise ValueError("there must be at least one learner")
    return found


def make_learner(learner: Any, options: Mapping[str, Any]) -> Learner:
    found, name = resolve(learner), name_of(learner)
    is_agent = isinstance(found, type) and issubclass(found, Agent)
    if is_agent or (
        found is not learner and isinstance(found, type) and issubclass(found, Learner)
    ):
        for option in options:
            one_of(f"{name} option", option, learner_options(found, options))
        if is_agent:
            return Team(found, **options)
        try:
            inspect.signature(found).bind(**options)
        except TypeError as error:
            raise ValueError(f"cannot make {name} with these options: {error}") from None
        return found(**options)
    if isinstance(found, type) or not isinstance(found, Learner):
        raise ValueError(
            f"learner must be a name, an Agent class, or an object with start, act and observe; "
            f"got {found!r}"
        )
    if options:
        raise ValueError(f"give {', '.join(options)} to the learner's constructor instead")
    return found


def learner_options(learner: Any, offered: Iterable[str] = ()) -> list[str]:
    """Return the options of a learner. One that takes any keyword takes all that are `offered`."""
    defaults, takes_any = _parameters(resolve(learner))
    return list(dict.fromkeys([*defaults, *(offered if takes_any else ())]))


def _parameters(found: Any) -> tuple[dict[str, Any], bool]:
    """Return the arguments with their defaults, following `**options` up through base classes."""
    if inspect.isfunction(found):  # an entrant of the benchmark, after (env, steps, seed)
        signatures = [list(inspect.signature(found).parameters.values())[3:]]
    else:
        constructors = [vars(cls).get("__init__") for cls in getattr(found, "__mro__", ())]
        signatures = [
            list(inspect.signature(constructor).parameters.values())[1:]
            for constructor in constructors
            if inspect.isfunction(constructor)
        ]
    defaults: dict[str, Any] = {}
    for parameters in signatures:
        named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        defaults = {p.name: p.default for p in named} | defaults
        if not any(p.kind is p.VAR_KEYWORD for p in parameters):
            return defaults, False
    return defaults, bool(signatures)


def share_options(
    learners: Mapping[str, Any], options: Mapping[str, Any]
) -> dict[str, dict[str, Any]]:
    """Give each learner the options that it takes. One that none takes is an error."""
    taken = {name: learner_options(learner, options) for name, learner in learners.items()}
    for option in options:
        one_of("learner option", option, sorted({o for names in taken.values() for o in names}))
    return {
        name: {option: value for option, value in options.items() if option in names}
        for name, names in taken.items()
    }


def recorded_options(learner: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Return a learner's options as JSON holds them. An object's are read from its attributes."""
    found = resolve(learner)
    if isinstance(found, Team):
        given, found = found.options, found.agent
    if isinstance(found, type):
        options = _parameters(found)[0] | given
    else:
        names = _parameters(type(found))[0]
        options = {name: getattr(found, name) for name in names if hasattr(found, name)}
        if rounds := getattr(getattr(found, "view", None), "rounds", None):
            options |= dict.fromkeys(names.keys() & {"hops", "mixing_rounds"}, rounds)
    return {name: _plain(value) for name, value in options.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value if isinstance(value, str | int | float | None) else repr(value)
