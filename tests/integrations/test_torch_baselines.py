"""The baselines from Stable-Baselines3 and BenchMARL."""

import pytest

from lqrnet.experiments import benchmark


@pytest.mark.parametrize(
    "name", ["sb3-ppo", "benchmarl-mappo", "benchmarl-maddpg", "benchmarl-qmix"]
)
def test_it_learns_the_papers_plant_within_the_rules(name):
    idle, *_, row = benchmark(name, scenarios=["paper"], seeds=1, episodes=5)
    assert row["marks"] == [] and 19_000 < row["samples"] <= 20_000
    assert row["gap"] - 1 < (idle["gap"] - 1) / 2
