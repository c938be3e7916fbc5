"""Reading what a user's learner or function offers, from its signature and its attributes."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from lqrnet.envs.loop import Transition
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.envs.views.view import ViewRecipe
from lqrnet.learners.protocol import DEFAULT_STEPS, BaseLearner, Learner, Task, Update
from lqrnet.support.arrays import Floats


class OwnLearner(BaseLearner):
    """A user's `Learner`, with defaults for the optional attributes that it lacks."""

    takes_readings_for_states = False

    def __init__(self, learner: Learner) -> None:
        self._learner = learner
        self.name = getattr(learner, "name", type(learner).__name__)
        self.default_steps = getattr(learner, "default_steps", DEFAULT_STEPS)
        self.view = getattr(learner, "view", None) or None
        if not isinstance(self.view, ViewRecipe | None):
            raise ValueError(f"the view of {self.name} must be a ViewSpec, got {self.view!r:.60}")

    def check(self, task: Task) -> None:
        if hasattr(self._learner, "check"):
            self._learner.check(task)

    def start(self, task: Task) -> list[Update]:
        updates = _listed(self._learner.start(task))
        self.advice = getattr(self._learner, "advice", "")
        self.episode_steps = getattr(self._learner, "episode_steps", None)
        self.episode_lengths = getattr(self._learner, "episode_lengths", None)
        return updates

    def act(self, observations: Floats) -> Floats:
        return self._learner.act(observations)

    def observe(self, transition: Transition) -> list[Update]:
        return _listed(self._learner.observe(transition))


def _listed(updates: Iterable[Update] | Update | None) -> list[Update]:
    return [updates] if isinstance(updates, Update) else list(updates or ())


class Signature(NamedTuple):
    """The options of a class or a function, with their defaults."""

    defaults: dict[str, object]
    takes_any: bool = False

    @classmethod
    def of_class(cls, made: type) -> "Signature":
        """Follow `**options` up through the base classes."""
        constructors = (vars(base).get("__init__") for base in made.__mro__)
        found = cls({})
        for constructor in filter(inspect.isfunction, constructors):
            defaults, takes_any = cls.of_function(constructor, skipped=1)
            found = cls(defaults | found.defaults, takes_any)
            if not takes_any:
                break
        return found

    @classmethod
    def of_function(cls, function: Callable[..., object], skipped: int) -> "Signature":
        parameters = list(inspect.signature(function).parameters.values())[skipped:]
        named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
        return cls({p.name: p.default for p in named}, takes_any)


def label_of(learner: object) -> str:
    names = (getattr(learner, key, None) for key in ("label", "name", "__name__"))
    return next((name for name in names if isinstance(name, str)), type(learner).__name__)


def options_of(learner: Learner) -> dict[str, object]:
    """Return the attributes of an object that are named like its constructor's arguments."""
    names = Signature.of_class(type(learner)).defaults
    held = {name: getattr(learner, name) for name in names if hasattr(learner, name)}
    given = learner.options_as_given() if isinstance(learner, BaseLearner) else {}
    if isinstance(view := getattr(learner, "view", None), ViewSpec):
        of_view = {"hops": view.rounds, "mixing_rounds": view.rounds, "radius": view.radius}
        held = of_view | held
    return {name: value for name, value in (held | given).items() if name in names}


def env_options_of(entrant: object) -> Mapping[str, object]:
    """A learner that is made of agents, such as a Team, asks for what their class does."""
    return getattr(getattr(entrant, "agent", entrant), "env_options", {})
