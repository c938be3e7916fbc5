"""`design` as a reference beside the floor. The least cost lies between the two."""

import warnings

from lqrnet.envs import LQRNetworkEnv
from lqrnet.envs.controllers import LinearController
from lqrnet.envs.settings import Settings
from lqrnet.learners.designing import design
from lqrnet.learners.result import Result
from lqrnet.scoring.evaluation import evaluate
from lqrnet.scoring.long_run_cost import long_run_cost
from lqrnet.scoring.score import Score

#: Beyond these, a table would wait for more than a few seconds.
MAX_STATES, _MAX_STEPS_OF_HISTORY = 40, 40


def _quick_design(settings: Settings) -> Result | None:
    net, links = settings.network, settings.links
    if max(net.n_states, net.n_inputs, net.n_outputs) > MAX_STATES:
        return None
    if links.oldest(1, None) > _MAX_STEPS_OF_HISTORY:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):  # they are for those who call design
            return design(LQRNetworkEnv(settings))
    except ValueError:
        return None


def design_score(settings: Settings, episodes: int | None) -> Score | None:
    """Return the score at one hop a step. None if there is no quick design, or it blows up."""
    result = _quick_design(settings)
    score = evaluate(result.policy, LQRNetworkEnv(settings), episodes) if result else None
    return score if score and score.stable is not False and not score.diverged else None


def design_cost(settings: Settings) -> float | None:
    """Likewise, return the cost per step in the long run, on links that are lossless and fixed."""
    result = _quick_design(settings)
    if result is None or not isinstance(policy := result.policy, LinearController):
        return None
    return long_run_cost(policy, settings, policy.view)
