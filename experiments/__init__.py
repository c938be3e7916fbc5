"""Comparisons, the paper's experiments, suites and sweeps. Each returns its rows as dicts."""

from lqrnet.experiments.bandwidth import bandwidth
from lqrnet.experiments.board.standings import leaderboard
from lqrnet.experiments.comparison import compare
from lqrnet.experiments.paper import reproduce
from lqrnet.experiments.suites.ranking import rank
from lqrnet.experiments.suites.running import benchmark
from lqrnet.experiments.suites.tasks import field_scenario
from lqrnet.experiments.sweeps.running import sweep

__all__ = [
    "bandwidth",
    "benchmark",
    "compare",
    "field_scenario",
    "leaderboard",
    "rank",
    "reproduce",
    "sweep",
]
