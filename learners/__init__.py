"""Learners, the loop that runs them, and their evaluation."""

from lqrnet.envs.agents.agent import Agent, AgentTask
from lqrnet.envs.controllers import LinearPolicy
from lqrnet.envs.loop import Transition
from lqrnet.learners.paper.distributed_q import DQG, DQP, STQ
from lqrnet.learners.paper.estimators import Estimator
from lqrnet.learners.paper.excitation import Excitation
from lqrnet.learners.protocol import Learner, Task, Update
from lqrnet.learners.relayed.local_model import LocalModel
from lqrnet.learners.relayed.neighborhood_q import NeighborhoodQ
from lqrnet.learners.relayed.relay_q import RelayQ
from lqrnet.learners.relayed.team_model import TeamModel
from lqrnet.learners.relayed.whole_network import CertaintyEquivalence
from lqrnet.learners.result import Checkpoint, Result, load_result
from lqrnet.learners.team import Team
from lqrnet.learners.training import train, train_many
from lqrnet.learners.zeroth_order import ZerothOrder
from lqrnet.scoring.evaluation import evaluate
from lqrnet.scoring.score import Score

__all__ = [
    "DQG",
    "DQP",
    "STQ",
    "Agent",
    "AgentTask",
    "CertaintyEquivalence",
    "Checkpoint",
    "Estimator",
    "Excitation",
    "Learner",
    "LinearPolicy",
    "LocalModel",
    "NeighborhoodQ",
    "RelayQ",
    "Result",
    "Score",
    "Task",
    "Team",
    "TeamModel",
    "Transition",
    "Update",
    "ZerothOrder",
    "evaluate",
    "load_result",
    "train",
    "train_many",
]
