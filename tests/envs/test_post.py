"""What a user is told about a mistake in an agent's methods."""

import numpy as np
import pytest

import lqrnet


def train(**methods):
    agent = type("Mine", (lqrnet.Agent,), {"act": lambda self: 0.0, **methods})
    lqrnet.train(agent, lqrnet.make_lqr_network(), 5)


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        ("start", "self, task"),
        ("observe", "self, state, first"),
        ("send", "self, turn"),
        ("receive", "self, turn, packets"),
        ("act", "self"),
        ("learn", "self, reward, ended"),
    ],
)
def test_a_wrong_signature_is_answered_with_the_right_one(method, arguments):
    with pytest.raises(ValueError, match=rf"`def {method}\({arguments}\)`") as raised:
        train(**{method: lambda self, a, b, c: None})
    assert "post.py" not in str(raised.value)


class Unreadable:
    def __array__(self, *arguments, **options):
        raise RuntimeError("detach it first")


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"send": lambda self, turn: (1, np.ones(2))}, "send: a packet must be one array.*hstack"),
        ({"send": lambda self, turn: {1: [1, [2]]}}, "send: a packet must be one array"),
        ({"act": lambda self: (np.ones(1), np.ones(2))}, "act: an action must be one array"),
        ({"act": lambda self: {"u": 1}}, r"shape \(1,\), got \{'u': 1\}"),
        ({"act": lambda self: Unreadable()}, "NumPy cannot read it: detach it first"),
        ({"act": lambda self: len(1)}, "TypeError at test_post.py"),
        ({"act": lambda self: np.linalg.inv([[0]])}, "LinAlgError at test_post.py"),
    ],
)
def test_a_mistake_is_named_in_the_users_terms(methods, message):
    with pytest.raises(ValueError, match=message):
        train(**methods)
