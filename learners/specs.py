"""The one form that every way of giving a learner takes, with the built-in learners' names."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from lqrnet.envs.agents.agent import Agent
from lqrnet.learners import baselines, relayed
from lqrnet.learners.paper import distributed_q
from lqrnet.learners.protocol import BaseLearner, Learner
from lqrnet.learners.team import Team
from lqrnet.learners.user_code import adapters
from lqrnet.learners.user_code.adapters import OwnLearner, Signature
from lqrnet.learners.user_code.sources import Source
from lqrnet.learners.zeroth_order import ZerothOrder
from lqrnet.support.checks import one_of

_BUILT_IN: tuple[type[BaseLearner], ...] = (
    *distributed_q.LEARNERS,
    *relayed.LEARNERS,
    ZerothOrder,
    *distributed_q.SAFEGUARDED,
)
LEARNERS = {cls.name: cls for cls in _BUILT_IN}

Options: TypeAlias = Mapping[str, object]


class Trainer(NamedTuple):
    """A user's function, which drives the env itself. Its options are bound."""

    name: str
    run: Callable[..., object]


@dataclass(frozen=True, eq=False)
class LearnerSpec:
    """A learner that has yet to be made, with its options.

    Attributes:
        make: Takes the options, and makes the learner.
        signature: The options that can be given. An object has none left.
        fixed: The options with which an object was made.
        env_options: Those that it asks the benchmark for.
        source: The user's files, if it came from any.
        name: The name by which it can be given, if it is ours.
    """

    label: str
    make: Callable[..., BaseLearner | Trainer]
    signature: Signature | None
    options: Options = field(default_factory=dict)
    fixed: Options = field(default_factory=dict)
    env_options: Options = field(default_factory=dict)
    built_in: bool = False
    is_team: bool = False
    is_function: bool = False
    source: Source | None = None
    name: str | None = None

    @property
    def origin(self) -> str | Source | None:
        """What another process can make the same spec from, apart from `options`."""
        return self.source or self.name

    def accepted(self, offered: Iterable[str] = ()) -> list[str]:
        """Return the names of its options. One that takes any keyword takes all `offered`."""
        defaults, takes_any = self.signature or Signature({})
        return list(dict.fromkeys([*defaults, *(offered if takes_any else ())]))

    def with_options(self, options: Options) -> "LearnerSpec":
        if options and self.signature is None:
            raise ValueError(f"give {', '.join(options)} to the learner's constructor instead")
        for option in options:
            one_of(f"{self.label} option", option, self.accepted(options))
        return dataclasses.replace(self, options={**self.options, **options})

    def with_default(self, option: str, value: object) -> "LearnerSpec":
        """Set an option if it takes it, and if it has not been given."""
        is_open = option in self.accepted() and option not in self.options
        return self.with_options({option: value}) if is_open else self

    def build(self) -> BaseLearner | Trainer:
        with self.in_use():
            return self.make(**self.options)

    def in_use(self) -> AbstractContextManager[None]:
        return self.source.in_use() if self.source else nullcontext()

    def recorded_options(self) -> dict[str, object]:
        """Return all its options, defaults too, as JSON holds them."""
        defaults = self.signature.defaults if self.signature else self.fixed
        return {name: _plain(value) for name, value in {**defaults, **self.options}.items()}


#: A name, "file.py:Name", a class, an object, or a function of (env, steps, seed).
LearnerLike: TypeAlias = str | Learner | Callable[..., object] | Source | LearnerSpec
Learners: TypeAlias = LearnerLike | Iterable[LearnerLike] | Mapping[str, LearnerLike]


def learner_spec(given: object) -> LearnerSpec:
    """Sort out any `LearnerLike`. This is the only function that tells them apart."""
    if isinstance(given, LearnerSpec):
        return given
    if isinstance(given, str) and ":" not in given:
        name = one_of("learner", given, [*LEARNERS, *baselines.NAMES, "file.py:Name"])
        if name in LEARNERS:
            return learner_spec(LEARNERS[name])
        return dataclasses.replace(_spec_of(baselines.load(name), name), name=name)
    source = Source.read(given) if isinstance(given, str) else given
    if isinstance(source, Source):
        return dataclasses.replace(_spec_of(source.load(), source.label), source=source)
    return _spec_of(given, adapters.label_of(given))


def _spec_of(found: object, label: str) -> LearnerSpec:
    spec = partial(LearnerSpec, label, env_options=adapters.env_options_of(found))
    if isinstance(found, type) and issubclass(found, Agent):
        return spec(partial(Team, found), Signature.of_class(found), is_team=True)
    if isinstance(found, type) and issubclass(found, Learner):
        make = partial(_from_class, label, found)
        name = next((name for name, cls in LEARNERS.items() if cls is found), None)
        return spec(make, Signature.of_class(found), built_in=name is not None, name=name)
    if isinstance(found, Agent):
        raise ValueError(f"each agent needs its own {label}: give the class, or Team({label}, ...)")
    if isinstance(found, Team):
        fixed = Signature.of_class(found.agent).defaults | found.options
        return spec(lambda: found, None, fixed=fixed, is_team=True)
    if isinstance(found, Learner):
        return spec(partial(_adapted, found), None, fixed=adapters.options_of(found))
    if callable(found):
        make_trainer = partial(_from_function, label, found)
        return spec(make_trainer, Signature.of_function(found, skipped=3), is_function=True)
    raise ValueError(
        f"learner must be a name, a learner or Agent class, an object with start, act and observe, "
        f"or a function of (env, steps, seed); got {found!r:.60}"
    )


def _adapted(learner: Learner) -> BaseLearner:
    return learner if isinstance(learner, BaseLearner) else OwnLearner(learner)


def _from_class(label: str, cls: Callable[..., Learner], /, **options: object) -> BaseLearner:
    try:
        inspect.signature(cls).bind(**options)
    except TypeError as error:
        raise ValueError(f"cannot make {label} with these options: {error}") from None
    return _adapted(cls(**options))


def _from_function(label: str, function: Callable[..., object], /, **options: object) -> Trainer:
    try:
        inspect.signature(function).bind("env", "steps", "seed", **options)
    except TypeError:
        hint = ". An agent must subclass lqrnet.Agent" * isinstance(function, type)
        message = f"{label} must be a learner class, or take (env, steps, seed){hint}"
        raise ValueError(message) from None
    return Trainer(label, partial(function, **options))


def learner_specs(learners: Learners, options: Options) -> dict[str, LearnerSpec]:
    """Return {label: spec} for one learner, several, or such a dict.

    Each gets the options that it takes. One that none takes is an error.
    """
    specs = {label: learner_spec(learner) for label, learner in _labelled(learners).items()}
    known = sorted({name for spec in specs.values() for name in spec.accepted(options)})
    for option in options:
        one_of("learner option", option, known)
    return {
        label: spec.with_options({k: v for k, v in options.items() if k in spec.accepted(options)})
        for label, spec in specs.items()
    }


def _labelled(learners: Learners) -> Mapping[str, object]:
    if isinstance(learners, Mapping):
        return learners
    if isinstance(learners, str) or not isinstance(learners, Iterable):
        learners = [learners]
    found: dict[str, object] = {}
    for learner in learners:
        label = learner if isinstance(learner, str) else adapters.label_of(learner)
        if found.setdefault(label, learner) != learner:
            raise ValueError(f"two learners are called {label}: give them as {{label: learner}}")
    if not found:
        raise ValueError("there must be at least one learner")
    return found


def _plain(value: object) -> object:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value if isinstance(value, str | int | float | None) else repr(value)
