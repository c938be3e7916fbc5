"""A policy's memory is cleared between episodes, or the score says that it was not."""

import functools

import pytest
from helpers import damp

from lqrnet import evaluate, make_lqr_network


class Smoothing:
    def __init__(self):
        self.reset()

    def reset(self):
        self.mean = {}

    def act(self, seen, k=0.1):
        self.mean = {agent: 0.9 * self.mean.get(agent, 0) + row[0] for agent, row in seen.items()}
        return {agent: -k * mean for agent, mean in self.mean.items()}

    def damp(self, seen):
        return damp(seen)

    __call__ = act


class Holding:
    def __init__(self, agent):
        self.agents = {"only": agent}

    def __call__(self, seen):
        return self.agents["only"].act(seen)


def score(policy):
    return evaluate(policy, make_lqr_network(max_cycles=5), 6)


@pytest.mark.parametrize(
    "form",
    [
        lambda agent: agent.act,
        lambda agent: functools.partial(agent, k=0.1),
        lambda agent: functools.partial(agent.act, k=0.1),
        lambda agent: functools.partial(Smoothing.act, agent),
        lambda agent: functools.wraps(agent.act)(lambda seen: agent.act(seen)),
    ],
)
def test_a_method_or_a_partial_is_reset_with_its_object(form):
    assert score(form(Smoothing())) == score(Smoothing())


@pytest.mark.parametrize(
    "form",
    [
        lambda agent: lambda seen: agent.act(seen),
        lambda agent: lambda seen, act=agent.act: act(seen),
        lambda agent: functools.partial(lambda seen, who: who.act(seen), who=agent),
        Holding,
    ],
)
def test_a_reset_that_is_out_of_reach_is_warned_of(form):
    (warning,) = score(form(Smoothing())).warnings
    assert "Smoothing, whose reset() was never called" in warning


def test_no_warning_for_an_env_or_for_an_object_that_does_not_change():
    agent, env = Smoothing(), make_lqr_network(max_cycles=5)
    assert not evaluate(lambda seen: env.agents and agent.damp(seen), env, 6).warnings
