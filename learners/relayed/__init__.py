"""Learners on samples that the relay delivers."""

from lqrnet.learners.relayed.local_model import LocalModel
from lqrnet.learners.relayed.neighborhood_q import NeighborhoodQ
from lqrnet.learners.relayed.predictive import HistoryPolicy, PredictivePolicy
from lqrnet.learners.relayed.relay_q import RelayQ
from lqrnet.learners.relayed.team_model import TeamModel
from lqrnet.learners.relayed.whole_network import CertaintyEquivalence

LEARNERS = (RelayQ, NeighborhoodQ, CertaintyEquivalence, TeamModel, LocalModel)
#: The controllers that these learners return, and that result files can therefore hold.
POLICIES = (PredictivePolicy, HistoryPolicy)
