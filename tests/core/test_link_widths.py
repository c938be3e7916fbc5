"""Numbers of any length, and how they share a link's bits."""

import numpy as np
import pytest
from helpers import mixed_network

import lqrnet
from lqrnet import Packet, Relay, StateTracking, ZeroFill
from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.links.widths import ShortFloat, shorten


def rounded(values, bits):
    shorten(values := np.array(values, float), ShortFloat.of(bits))
    return values


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_the_lengths_of_ieee_give_its_formats(dtype):
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    sizes = 2 ** rng.uniform(info.minexp - info.nmant - 3, info.maxexp - 0.01, 20_000)
    ties = [
        1 + np.arange(8) * float(info.eps) / 2,
        np.arange(8) / 2 * float(info.smallest_subnormal),
    ]
    values = np.concatenate([sizes, -sizes, *ties])
    np.testing.assert_array_equal(rounded(values, info.bits), values.astype(dtype))
    largest = float(info.max)
    ends = rounded([np.inf, -np.inf, np.nan], info.bits)
    np.testing.assert_array_equal(ends, [largest, -largest, np.nan])


@pytest.mark.parametrize("bits", range(4, 17))
def test_a_format_fits_its_bits_and_rounds_to_the_nearest(bits):
    sizes = 2 ** np.linspace(-27, 18, 150_000)
    values = np.concatenate([-sizes[::-1], sizes])
    found = rounded(values, bits)
    numbers = np.unique(found)
    assert 0.95 * 2**bits - 1 <= len(numbers) <= 2**bits
    np.testing.assert_array_equal(numbers, -numbers[::-1])
    above = np.searchsorted(numbers, values).clip(1, len(numbers) - 1)
    nearest = np.minimum(abs(numbers[above] - values), abs(numbers[above - 1] - values))
    np.testing.assert_array_equal(abs(found - values), nearest)


@pytest.mark.parametrize("bits", [8, 12, 24])
def test_the_error_variance_is_that_of_rounding(bits):
    values = 2 ** np.random.default_rng(0).uniform(-3, 3, 50_000)
    errors = rounded(values, bits) / values - 1
    assert np.mean(errors**2) == pytest.approx(ShortFloat.of(bits).error_variance, rel=0.03)


def test_neighbours_hear_rounded_readings_and_messages_but_an_agent_its_own_exactly():
    env = lqrnet.make_lqr_network(message_size=1, link_bits=33, dtype=np.float64)
    env.reset(seed=0)
    seen, x = env.step({agent: [0, 0.1] for agent in env.agents})[0], env.state()
    assert seen["agent_0"][:4].tolist() == [x[0], np.float16(x[1]), np.float16(0.1), 1]


@pytest.mark.parametrize("wrapper", [ZeroFill, StateTracking, Relay])
def test_links_that_are_wide_enough_change_nothing(wrapper):
    free, wide = (
        wrapper(lqrnet.make_lqr_network(link_bits=bits)).reset(seed=0)[0] for bits in (None, 10**4)
    )
    np.testing.assert_equal(wide, free)


def test_numbers_of_under_four_bits_are_refused():
    with pytest.raises(ValueError, match=r"link_bits is 15.*link 1 -> 0 needs 16.*4 numbers"):
        lqrnet.make_lqr_network(mixed_network(), message_size=1, link_bits=15)
    # The widest agent does not count if it has no link to send on.
    links = {"message_size": 1, "one_way": [(0, 1), (2, 1)], "link_bits": 15}
    settings = lqrnet.make_lqr_network(mixed_network(), **links, init_std=1).settings
    assert settings.layout.after_exchange()[0].bits == 5


def test_readings_outside_the_formats_range_get_a_warning():
    with pytest.warns(UserWarning, match="4-bit numbers, which range from 0.5 to 6"):
        lqrnet.make_lqr_network(link_bits=4, init_std=10)


@pytest.mark.parametrize(
    ("wrapper", "needed", "what"),
    [
        (StateTracking, (1 + 4) * 4, "readings and the tracker"),
        (lambda env: StateTracking(env, 3), (1 + 3 * 4) * 4, "readings and the tracker"),
        (Relay, 32 + 2 * 16 * 32, "relay"),
    ],
)
def test_a_view_that_does_not_fit_is_refused_with_the_bits_that_it_needs(wrapper, needed, what):
    wrapper(lqrnet.make_lqr_network(link_bits=needed))
    with pytest.raises(ValueError, match=f"link_bits.*needs {needed:,} to fit in the {what}"):
        wrapper(lqrnet.make_lqr_network(link_bits=needed - 1))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("view", "limits"),
    [
        (ViewSpec("zero-fill"), [25, 47, 100, 500]),
        (ViewSpec("tracking", 2), [320, 333, 700]),
        (ViewSpec("cost-consensus"), [261, 300]),
        (ViewSpec("relay", 2), [5000]),
    ],
)
def test_no_link_carries_more_than_its_bits_in_a_step(view, limits, dtype):
    for limit in limits:
        options = {"message_size": 1, "link_jitter": 1, "link_bits": limit, "dtype": dtype}
        batch = BatchEnv(lqrnet.make_lqr_network(mixed_network(), **options).settings, 1, view)
        batch.reset(seed=0)
        before = batch.simulator.channel.traffic[0, 1]
        batch.step(np.full(batch.simulator.actions.shape, 0.1))
        assert batch.simulator.channel.traffic[0, 1] - before <= 4 * limit
        ports = {id(port): port for port in [batch.simulator.senses.exchange, *batch.view.ports]}
        bits = sum(len(port.fates) * port.floats * port.form.bits for port in ports.values())
        assert bits.max() <= limit
        for port in ports.values():
            if port.form.bits < 8 * np.dtype(dtype).itemsize:
                landed = port.inbox.ravel()
                np.testing.assert_array_equal(landed, rounded(landed, port.form.bits))


def test_a_packet_holds_what_fits_its_bits():
    assert Packet([[0, 7]], bits=3).values.tolist() == [[0, 7]]
    assert Packet(True, bits=1).values.dtype == bool
    assert Packet([0.1, 1e9], bits=16).values.tolist() == [np.float16(0.1), 65504]
    (packet := Packet([1, 2], bits=2)).values[0] = 9
    assert packet.values.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("values", "bits", "message"),
    [
        ([8], 3, "from 0 to 7"),
        ([-1], 8, "from 0 to 255"),
        ([0.5], 3, "at least 4 for floats"),
        ([1j], 8, "real numbers"),
        ([1], 0, "bits"),
        ([1], 65, "bits"),
    ],
)
def test_a_packet_refuses_what_does_not(values, bits, message):
    with pytest.raises(ValueError, match=message):
        Packet(values, bits)


def test_a_packet_cannot_be_subclassed():
    with pytest.raises(TypeError, match="cannot be subclassed"):
        type("Wide", (lqrnet.Packet,), {})


def test_a_format_that_saturates_gets_no_linear_verdict():
    net = lqrnet.Network([[0.3, 3], [3, 0.3]], np.eye(2))
    sizes = {"noise_std": 3e4, "init_std": 3e4, "state_limit": 1e9, "action_limit": 1e9}
    env = lqrnet.make_lqr_network(net, link_bits=16, **sizes)
    policy = lqrnet.learners.LinearPolicy(lqrnet.optimal_gain(net), [1, 1], [1, 1], "zero-fill")
    score = lqrnet.evaluate(policy, env, episodes=5)
    assert score.diverged > 0.5
    assert score.stable is False
