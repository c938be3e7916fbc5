"""The half of a relay learner that turns samples into a policy. It never touches an env."""

from abc import ABC, abstractmethod

from lqrnet.envs.controllers import Wiring
from lqrnet.envs.views.relay import Samples
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.learners.fits.moments import StepMoments
from lqrnet.learners.fits.safe_steps import Verdict
from lqrnet.learners.protocol import Task
from lqrnet.learners.relayed.predictive import Parts, PredictivePolicy
from lqrnet.links.patches import Patches


class Fitter(ABC):
    """Keeps what each agent needs of the samples on its patch, for every run of a task.

    Attributes:
        unknowns: How many samples a fit needs at the least.
    """

    unknowns: int

    def __init__(self, task: Task, view: ViewSpec) -> None:
        self.task, self.wiring = task, Wiring(task.states, task.inputs, view, task.message_size)
        self.patches = Patches.within(task.links.graph, view.radius, task.states, task.inputs)
        #: The states and inputs of the largest patch.
        self.n, self.m = self.patches.states.width, self.patches.inputs.width
        self.moments = StepMoments(task.runs, task.agents, self.n, self.m)

    def add(self, samples: Samples) -> None:
        self.moments.add(samples.run, samples.agent, samples.rows, samples.first)

    def prepare(self, run: int) -> None:  # noqa: B027 (few fitters need it)
        """Pass on what others need for a fit. This is called the learner's lead time before it."""

    @abstractmethod
    def fit(self, run: int) -> Parts:
        """Return the parts of `policy`, or raise a FitError. A gain that was not found is NaN."""

    @abstractmethod
    def why_no_gain(self, run: int) -> str:
        """Name the likely cause of a fit without a gain, given that the probing was strong."""

    @abstractmethod
    def judge(self, run: int, start: Parts, new: Parts) -> Verdict:
        """Return how far each agent's evidence supports the step from `start` to `new`."""

    def doubt(self, run: int, policy: PredictivePolicy) -> str | None:
        """Return any reason to distrust the last fit."""
        return None

    def useful_episode(self, run: int) -> float:
        """Return how many steps an episode should have for the next fit. 0 asks for the fewest."""
        return 0

    def policy(self, parts: Parts) -> PredictivePolicy:
        gains, models = parts
        return PredictivePolicy(gains, models, self.patches, self.wiring)
