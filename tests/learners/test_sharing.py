"""State that a team's agents share in training is found, and what is harmless is let be."""

import functools
import queue
import sys
import types
import warnings
import weakref

import numpy as np
import pytest
from helpers import ROOT

import lqrnet
from lqrnet.scoring.user_code import snapshot
from lqrnet.support import audit

POOL = []


class Fitting(lqrnet.Agent):
    """Sets its gain from the mean of the rewards in `store()`, once, in its last step."""

    def start(self, task):
        self.gain, self.steps, self.own = 0.3, 0, []

    def store(self):
        return self.own

    def observe(self, state, first):
        self.x = state

    def act(self):
        return -self.gain * self.x

    def learn(self, reward, ended):
        self.steps += 1
        self.note(reward)
        if self.steps == self.task.steps:
            self.gain = 0.3 - 0.01 * self.mean()

    def note(self, reward):
        self.store().append(reward)

    def mean(self):
        return np.mean(self.store() or 0)


def variant(**members):
    return type("Variant", (Fitting,), members)


def findings(agent, seeds=(0,), **options):
    env = lqrnet.make_lqr_network(link_loss=1.0)
    with (
        warnings.catch_warnings(record=True) as caught,
        audit.watching(watcher := audit.Audit(env.network.fingerprint)),
    ):
        warnings.simplefilter("always")
        results = lqrnet.train_many(lqrnet.Team(agent, **options), env, seeds, 40)
    said = [str(warning.message) for warning in caught]
    assert watcher.steps == 40 * len(seeds)
    assert watcher.shared_state == bool(said)
    assert all(sentence in result.message for sentence in said for result in results)
    return said


def class_attribute():
    return variant(rows=[], store=lambda self: self.rows)


def module_global():
    return variant(store=lambda self: POOL)


def closure():
    rows = []
    return variant(store=lambda self: rows)


def default_argument():
    return variant(store=lambda self, rows=[]: rows)


def held_by_each():
    rows = []

    def start(self, task):
        rows.clear()
        Fitting.start(self, task)
        self.own = rows

    return variant(start=start)


def made_on_first_use():
    return variant(pools={}, store=lambda self: self.pools.setdefault("rows", []))


def cached_function():
    pool = functools.lru_cache(lambda: [])
    return variant(store=lambda self: pool())


def behind_a_property():
    return variant(rows=property(lambda self: POOL), store=lambda self: self.rows)


def in_a_queue():
    return variant(
        box=queue.Queue(),
        note=lambda self, reward: self.box.put(reward),
        mean=lambda self: np.mean(self.box.queue or 0),
    )


def in_an_array():
    def note(self, reward):
        self.latest[self.task.number] = reward

    return variant(latest=np.zeros(4), note=note, mean=lambda self: self.latest.mean())


def shared_parameter():
    def learn(self, reward, ended):
        type(self).weight -= 1e-4 * reward

    def act(self):
        return self.task.rng.normal(size=1) if self.training else -self.weight * self.x

    return variant(weight=0.3, learn=learn, act=act)


def mailbox_that_is_emptied_in_each_step():
    def send(self, turn):
        self.box[self.task.number] = self.x

    def receive(self, turn, packets):
        self.x = self.box.pop((self.task.number + 1) % 4, self.x)

    return variant(box={}, send=send, receive=receive)


def looking_into_each_other(registry=dict):
    def start(self, task):
        Fitting.start(self, task)
        self.team[task.number] = self

    return variant(team=registry(), start=start, mean=lambda self: np.mean(self.team[0].own or 0))


def through_weak_references():
    return looking_into_each_other(weakref.WeakValueDictionary)


@pytest.mark.parametrize(
    "make",
    [
        class_attribute,
        module_global,
        closure,
        default_argument,
        held_by_each,
        made_on_first_use,
        cached_function,
        behind_a_property,
        in_a_queue,
        in_an_array,
        shared_parameter,
        mailbox_that_is_emptied_in_each_step,
        looking_into_each_other,
        through_weak_references,
    ],
)
def test_shared_state_is_found_wherever_it_lives(make):
    POOL.clear()
    [said] = findings(make())
    assert "bypass the links" in said


def test_the_variable_is_named_and_left_as_training_left_it():
    agent = class_attribute()
    assert "share `rows`," in findings(agent)[0]
    assert len(agent.rows) == 4 * 40
    for make, name in [
        (shared_parameter, "weight"),
        (module_global, "POOL"),
        (in_a_queue, "box"),
        (looking_into_each_other, "team"),
    ]:
        assert f"share `{name}`, so" in findings(make())[0]


def test_agents_that_do_not_repeat_are_not_said_to_learn_from_their_log():
    def act(self):
        return -self.gain * self.x + np.random.default_rng().normal()

    [said] = findings(type("Unseeded", (log(),), {"act": act}))
    assert "change `history`, which they share. It could not be told" in said
    assert "`task.rng`" in said


def test_an_option_is_copied_for_each_agent_unless_it_cannot_be():
    def __init__(self, rows=None, get=None):
        self.rows, self.get = rows, get

    agent = variant(__init__=__init__, store=lambda self: self.get() if self.get else self.rows)
    rows = []
    assert not findings(agent, rows=rows)
    assert findings(agent, get=lambda: rows)


def test_state_in_an_installed_package_or_a_module_imported_late(monkeypatch):
    for name, file in [("theirs", "/lib/site-packages/theirs.py"), ("blackboard", "/b.py")]:
        monkeypatch.setitem(sys.modules, name, module := types.ModuleType(name))
        module.__file__, module.rows = file, []
    space = vars(sys.modules["theirs"])
    exec(compile("def store(self): return rows", space["__file__"], "exec"), space)
    assert findings(variant(__module__="theirs", store=space["store"]))

    def store(self):
        import blackboard

        return blackboard.rows

    assert findings(variant(store=store))


def test_an_array_too_large_to_copy_counts_only_if_it_is_written(monkeypatch):
    monkeypatch.setattr(snapshot, "_ROOM", 0)
    agent = in_an_array()
    agent.latest = np.zeros(2**21 + 1)
    assert findings(agent)
    assert not findings(variant(table=agent.latest))


def test_what_one_seed_leaves_for_the_next_is_found():
    def start(self, task):
        Fitting.start(self, task)
        self.gain = self.best.get(task.number, 0.3)

    def learn(self, reward, ended):
        Fitting.learn(self, reward, ended)
        self.best[self.task.number] = self.gain

    [said] = findings(variant(best={}, start=start, learn=learn))
    assert "`best` as an earlier run left it" in said


def constants():
    return variant(table=np.ones(3), names=["a"], mean=lambda self: self.table.sum())


def cache():
    def mean(self):
        return self.known.setdefault(len(self.own), np.sqrt(len(self.own)))

    return variant(known={}, mean=mean)


def table_filled_at_the_first_step():
    def observe(self, state, first):
        if first:
            self.tables.setdefault("eye", np.eye(1))
        self.x = state

    return variant(tables={}, observe=observe, act=lambda self: -self.tables["eye"] @ self.x / 3)


def log():
    def note(self, reward):
        self.history.append(reward)
        self.own.append(reward)

    return variant(history=[], note=note)


def log_of_unseeded_agents():
    def start(self, task):
        Fitting.start(self, task)
        self.rng = np.random.default_rng()

    def act(self):
        return -self.gain * self.x + self.rng.normal() + np.random.normal()  # noqa: NPY002

    return type("Unseeded", (log(),), {"start": start, "act": act})


def list_of_agents():
    def start(self, task):
        Fitting.start(self, task)
        self.everyone.append(self)

    return variant(everyone=[], start=start)


@pytest.mark.parametrize(
    "make",
    [
        variant,
        constants,
        cache,
        table_filled_at_the_first_step,
        log,
        log_of_unseeded_agents,
        list_of_agents,
    ],
)
def test_what_carries_no_news_is_let_be(make):
    agent = make()
    assert findings(agent) == findings(agent, seeds=(1, 2)) == []


def test_a_log_holds_the_training_and_nothing_else():
    findings(agent := log())
    assert len(agent.history) == 4 * 40


@pytest.mark.parametrize(
    "name", ["st_q.py:STQAgent", "event_triggered.py:Thrifty", "partial_sums.py:PartialSums"]
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_examples_share_nothing(name):
    env = lqrnet.make_lqr_network()
    assert "share" not in lqrnet.train(f"{ROOT}/examples/agents/{name}", env, 250).message
