"""Every way of giving a learner works everywhere, and records the same."""

import numpy as np
import pytest
from helpers import damp, lazy

import lqrnet
from lqrnet import evaluate, make_lqr_network, train
from lqrnet.experiments import benchmark, compare, sweep
from lqrnet.learners.specs import LEARNERS

OPTIONS = {
    "st-q": {"mixing_rounds": 3, "evaluation_steps": 100},
    "dqg": {"estimator": "lstd", "evaluation_steps": 100},
    "dqp": {"safeguard": True},
    "local-model": {"radius": 1},
    "team-model": {"hops": 1, "episode_steps": 7},
}


@pytest.mark.parametrize("name", LEARNERS)
def test_a_name_a_class_and_an_object_record_what_repeats_the_run(name):
    env, options, cls = make_lqr_network(), OPTIONS.get(name, {}), LEARNERS[name]
    first, used = train(name, env, 200, **options), cls(**options)
    train(used, env, 1)
    for result in (
        train(cls, env, 200, **options),
        train(f"{cls.__module__}:{cls.__name__}", env, 200, **options),
        train(used, env, 200),
        train(name, env, 200, **first.learner_options),
    ):
        assert (result.learner, result.learner_options) == (name, first.learner_options)
        assert evaluate(result.policy, env, 1) == evaluate(first.policy, env, 1)
    assert type(first.message) is str  # YAML, for one, refuses a subclass
    assert options.items() <= first.learner_options.items()


def test_experiments_take_a_class_with_options():
    small = {"steps": 100, "seeds": 1, "episodes": 2, "options": {"evaluation_steps": 50}}
    rows = [compare([learner], **small)[0] for learner in ("dqp", lqrnet.DQP)]
    rows += [benchmark(lqrnet.DQP, scenarios=["paper"], **small)[-1]]
    assert len({(row["learner"], row["gap"]) for row in rows}) == 1
    assert rows[0]["gap"] != compare("dqp", **small | {"options": {}})[0]["gap"]


def damper(env, steps, seed, strength=0.3):
    env.reset(seed=seed)
    for _ in range(7):
        env.step(lazy(env.agents))
    return lambda seen: {agent: -strength * row[:1] for agent, row in seen.items()}


def test_a_function_is_taken_everywhere(tmp_path):
    env = make_lqr_network()
    result = train(damper, env, 10, strength=0.3)
    assert (result.learner, result.steps, result.traffic) == ("damper", 7, None)
    assert result.learner_options == {"strength": 0.3}
    assert "overran its budget of 5" in train(damper, env, 5).message

    (tmp_path / "grid.toml").write_text(
        f'scenarios = "paper"\nlearners = "{__file__}:damper"\nsteps = 10\nepisodes = 3'
    )
    small = {"steps": 10, "seeds": 1, "episodes": 3}
    gaps = [
        evaluate(result.policy, env, 3).gap,
        compare(damper, **small)[0]["gap"],
        benchmark(damper, scenarios=["paper"], **small)[-1]["gap"],
        sweep(tmp_path / "grid.toml", tmp_path, workers=1)[0]["gap"],
    ]
    assert gaps == pytest.approx([evaluate(damp, env, 3).gap] * 4)


def test_a_functions_policy_keeps_its_wrapper_and_only_its_last_yield_counts():
    class Central:
        wrap = staticmethod(lqrnet.GlobalState)

        def __call__(self, seen):
            return {agent: -self.gain[i] @ row for i, (agent, row) in enumerate(seen.items())}

    def entrant(env, steps, seed):
        policy = Central()
        for step, gain in enumerate([np.zeros((4, 4)), lqrnet.optimal_gain(env.network)]):
            policy.gain = gain
            yield step, policy

    env = make_lqr_network()
    result = train(entrant, env)
    assert [point.step for point in result.history] == [1]
    assert evaluate(result.policy, env, 3).ratio == pytest.approx(1)


def test_an_entrant_cannot_hide_steps_in_a_function_that_it_trains():
    def entrant(env, steps, seed):
        train(damper, env, 10)
        yield 1, damp

    rows = benchmark(entrant, scenarios=["paper"], steps=5, seeds=1, episodes=2)
    assert (rows[-1]["samples"], rows[-1]["marks"]) == (7, ["overran its budget"])


def test_a_users_learner_may_delegate_to_one_of_ours():
    class Delegating:
        def __init__(self):
            self.inner = lqrnet.learners.RelayQ()
            self.start, self.act, self.observe = (
                self.inner.start,
                self.inner.act,
                self.inner.observe,
            )

        def __getattr__(self, name):
            return getattr(self.inner, name)

    env = make_lqr_network("building")
    np.testing.assert_array_equal(
        train(Delegating(), env, 300).gain, train("relay-q", env, 300).gain
    )


@pytest.mark.parametrize("name", ["st-q", "dqg", "dqp"])
def test_a_safeguarded_name_is_that_learner_with_the_option(name):
    env = make_lqr_network(max_cycles=20)
    named = train(f"{name}-safeguarded", env, 4000, initial_gain=0)
    assert named.gain.any()
    assert (named.gain == train(name, env, 4000, initial_gain=0, safeguard=True).gain).all()


def test_an_option_for_the_papers_probing_passes_the_safeguarded_learners_by():
    rows = compare(["dqp", "dqp-safeguarded"], steps=10, seeds=1, options={"excitation": 0.5})
    assert [row["learner"] for row in rows] == ["dqp", "dqp-safeguarded"]


@pytest.mark.parametrize(("name", "extra"), [("dial", "jax"), ("benchmarl-qmix", "benchmarl")])
def test_a_baseline_names_the_extra_that_it_lacks(monkeypatch, name, extra):
    monkeypatch.setattr("lqrnet.learners.baselines.find_spec", lambda library: None)
    with pytest.raises(ValueError, match=rf"{name} needs .*its \[{extra}\] extra"):
        lqrnet.train(name, lqrnet.make_lqr_network())
