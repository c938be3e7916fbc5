"""Whether a file's plant is continuous, from what the file and the user say."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from lqrnet.files.request import Request, Unclear
from lqrnet.models import looks_continuous, looks_sampled
from lqrnet.support.arrays import Matrix
from lqrnet.support.checks import warn

#: Stands for the user's own step in the calls that messages show.
SOME_STEP = 0.1
#: MATLAB's Ts for a continuous model, and for a discrete one whose step is unknown.
_MEANING_OF_STEP = {0.0: True, -1.0: False}


@dataclass(frozen=True)
class Timebase:
    """What a file says: its dt or Ts, its key `continuous`, and whether it has a format version."""

    where: str
    step: float | None
    continuous: bool | None
    versioned: bool

    @property
    def seconds(self) -> float | None:
        """The step, unless it is one of MATLAB's codes."""
        return self.step if self.step is not None and self.step > 0 else None

    def hold(self, request: Request, A: Matrix) -> float | None:
        """Return the step for which to hold the plant, or None if it is discrete already."""
        step, continuous = self.seconds, self.stated(request)
        if continuous is None:
            return self._unstated(request, step, A)
        if continuous and not (request.dt or step):
            raise Unclear(
                f"{self.where}: the model is continuous, so it needs dt, the step in seconds",
                {"For example": {"dt": SOME_STEP}},
            )
        if not continuous and request.dt and not math.isclose(request.dt, step or 0, rel_tol=1e-6):
            raise Unclear(
                f"{self.where}: dt is {request.dt:g}, but the model is already discrete"
                + (f" with step {step:g}" if step else ""),
                {"To read it as it is": {"dt": None}},
            )
        return (request.dt or step) if continuous else None

    def stated(self, request: Request) -> bool | None:
        """Return whether the plant is continuous, if the file or the request says so."""
        stored = self.continuous
        if stored is None and self.step is not None:
            stored = _MEANING_OF_STEP.get(self.step)
        if None not in (stored, request.continuous) and stored != request.continuous:
            raise Unclear(
                f"{self.where}: continuous is {request.continuous}, but the file says that its "
                f"model is {'continuous' if stored else 'already discrete'}",
                {"To go by the file": {"continuous": None}},
            )
        return request.continuous if stored is None else stored

    def _unstated(self, request: Request, step: float | None, A: Matrix) -> float | None:
        continuous: Mapping[str, object] = {"continuous": True}
        discrete = {"continuous": False, "dt": None}
        if step or (request.dt and self.versioned):
            reason = (
                f"The step {step:g} may be the one to discretise it with, or that of a model which "
                f"is already discrete"
                if step
                else "dt says so, but lqrnet saves models that are already discrete"
            )
            ways = [("If it is continuous", continuous), ("If it is discrete", discrete)]
            raise Unclear(
                f"{self.where}: is the model continuous? {reason}. "
                f"Add continuous = true or continuous = false to the file, or say it in the call",
                dict(ways if looks_continuous(A) else ways[::-1]),
            )
        if request.dt is None and looks_continuous(A):
            warn(
                f"{self.where}: A looks continuous, but is read as discrete. If it is continuous, "
                f"give the step: {request.changed(dt=SOME_STEP)}. If not, say continuous=False, "
                f"or --discrete"
            )
        if request.dt and looks_sampled(A):
            warn(
                f"{self.where}: A looks already discrete, but dt has it discretised. If it is "
                f"discrete, leave dt out. If not, say continuous=True, or --continuous"
            )
        return request.dt
