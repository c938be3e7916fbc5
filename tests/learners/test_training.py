"""The rollout loop."""

import pickle

import numpy as np
import pytest
from helpers import exact_env, mixed_network

import lqrnet
from lqrnet import make_lqr_network, train, train_many
from lqrnet.learners import Update
from lqrnet.learners.specs import LEARNERS
from lqrnet.support.arrays import dense


@pytest.mark.parametrize("name", LEARNERS)
def test_a_seed_gives_one_result_alone_or_in_a_batch(name):
    env = make_lqr_network(link_loss=0.2, link_delay=1)
    # The safeguard needs time, and a start that it can clearly beat.
    options = {"steps": 10_000, "initial_gain": 0} if "safeguarded" in name else {"steps": 2000}
    batch, alone = train_many(name, env, [3, 7, 1], **options), train(name, env, seed=7, **options)
    np.testing.assert_allclose(dense(batch[1].gain), dense(alone.gain), atol=1e-12)
    assert (batch[1].steps, batch[1].traffic) == (alone.steps, alone.traffic)
    assert not np.allclose(dense(batch[0].gain), dense(alone.gain))


def test_a_diverging_run_leaves_the_others_alone():
    env, options = make_lqr_network(), {"steps": 4000, "evaluation_steps": 300}
    batch = train_many("st-q", env, range(12), **options)
    assert {result.status for result in batch} == {"diverged", "budget"}
    for result in batch:
        alone = train("st-q", env, seed=result.seed, **options)
        assert (alone.status, alone.steps) == (result.status, result.steps)
        np.testing.assert_allclose(alone.gain, result.gain, atol=1e-12)


def test_a_learner_object_can_be_used_again():
    learner, env = lqrnet.STQ(), make_lqr_network()
    np.testing.assert_array_equal(train(learner, env, 2000).gain, train(learner, env, 2000).gain)


class Spy:
    def start(self, task):
        self.task, self.transitions = task, []

    def act(self, observations):
        return np.zeros(self.task.action_shape)

    def observe(self, transition):
        self.transitions.append(transition)
        if transition.step == 5:
            return [Update(0, lambda seen: dict.fromkeys(seen, 0.0), "converged", "enough")]
        return None


def test_a_single_update_needs_no_list():
    class Brief(Spy):
        def observe(self, transition):
            return Update(0, status="converged")

    assert train(Brief(), make_lqr_network()).steps == 1


def test_a_users_learner_sees_true_transitions_and_nothing_of_the_plant():
    spy, env = Spy(), exact_env(mixed_network(), max_cycles=2)
    result = train(spy, env)
    assert (result.learner, result.status, result.steps, result.gain) == (
        "Spy",
        "converged",
        5,
        None,
    )
    assert [bool(step.truncated[0]) for step in spy.transitions] == [
        False,
        True,
        False,
        True,
        False,
    ]
    for step in spy.transitions:
        x, next_x = (
            seen[0, env.network.states.owner, env.network.states.place]
            for seen in (step.observations, step.next_observations)
        )
        np.testing.assert_allclose(next_x, env.network.A @ x)
    shown = pickle.dumps((spy.task, spy.transitions))
    assert not any(entry.tobytes() in shown for entry in (*env.network.A.flat, *env.network.B.flat))
    with pytest.raises(ValueError, match="files hold no code"):
        result.save("unused.npz")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"learner": "stq"}, "did you mean 'st-q'"),
        ({"learner": lqrnet.Agent()}, r"give the class, or Team\(Agent"),
        ({"learner": type("Plain", (), {})}, "must subclass lqrnet.Agent"),
        ({"learner": 3}, "learner must be a name"),
        ({"learner": lambda env: None}, r"or take \(env, steps, seed\)"),
        ({"learner": lqrnet.STQ(), "decay": 1}, "constructor"),
        ({"mixing_round": 2}, "did you mean 'mixing_rounds'"),
        ({"mixing_rounds": 0}, "mixing_rounds must be at least 1"),
        ({"estimator": "adam"}, "unknown estimator"),
        ({"initial_gain": np.eye(3)}, r"initial_gain must have shape \(4, 4\)"),
        ({"initial_gain": np.nan}, "initial_gain must be finite"),
        ({"steps": 0}, "steps must be at least 1"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"env": "paper"}, "env must come from make_lqr_network"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        train(**{"learner": "st-q", "env": make_lqr_network(), **arguments})
