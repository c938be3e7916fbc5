"""Every form in which the options of links can be given, and what a bad one is told."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import ONE_LINK_AT_A_TIME, chain
from scipy import sparse

import lqrnet
from lqrnet.links import Links

NET = lqrnet.Network(np.eye(4) / 2, np.eye(4), comm=chain(4))


def checked(network=NET, **options):
    return Links.checked(network, options)


def by_link(links, values):
    """Return {(sender, receiver): value} without the zeros."""
    rows = zip(links.graph.sender.tolist(), links.graph.receiver.tolist(), values, strict=True)
    return {(sender, receiver): value for sender, receiver, value in rows if value}


def forms(column, first, second):
    """Return all forms of `first` on the link 0 -> 1 and `second` on 2 -> 1."""
    matrix = np.zeros((4, 4))
    matrix[0, 1], matrix[2, 1] = first, second
    rows = [(0, 1, first), (1, 0, 0), (2, 1, second), (1, 2, 0)]
    return [
        {(0, 1): first, (2, 1): second},
        {(np.int64(0), 1): np.float64(first), (2, 1): second, (1, 0): 0},
        {"0->1": first, "(2, 1)": second},
        matrix,
        matrix.tolist(),
        sparse.csr_array(matrix),
        sparse.coo_matrix(matrix),
        nx.DiGraph([(0, 1, {column: first}), (2, 1, {column: second}), (1, 2, {})]),
        pd.DataFrame(rows, columns=["sender", "receiver", column]),
        pd.DataFrame(rows, columns=["From", "To", f"link_{column}"]).iloc[:, ::-1],
    ]


@pytest.mark.parametrize("given", forms("delay", 2, 5))
def test_every_form_of_delays(given):
    links = checked(link_delay=given)
    assert by_link(links, links.delays) == {(0, 1): 2, (2, 1): 5}


@pytest.mark.parametrize("given", forms("loss", 0.25, 1))
def test_every_form_of_losses(given):
    links = checked(link_loss=given)
    assert by_link(links, links.losses) == {(0, 1): 0.25, (2, 1): 1}


@pytest.mark.parametrize(
    "given",
    [nx.Graph([(0, 1, {"delay": 2})]), pd.DataFrame({"source": [0], "target": [1], "delay": [2]})],
)
def test_an_undirected_graph_or_a_single_row_gives_both_directions(given):
    links = checked(link_delay=given)
    assert by_link(links, links.delays) == {(0, 1): 2, (1, 0): 2}


@pytest.mark.parametrize(
    "given",
    [
        [(0, 1), (3, 2)],
        {(0, 1), (3, 2)},
        ["0->1", "3 -> 2"],
        np.array([[0, 1], [3, 2]]),
        nx.DiGraph([(0, 1), (1, 2), (2, 1), (3, 2)]),
        pd.DataFrame({"sender": [0, 1, 2, 3], "receiver": [1, 2, 1, 2]}),
    ],
)
def test_every_form_of_one_way_links(given):
    links = checked(one_way=given)
    assert set(by_link(links, ~links.exists)) == {(1, 0), (2, 3)}
    assert links.count == 4
    assert not links.schedule[:, ~links.exists].any()


def test_a_links_ends_may_be_the_nodes_of_comm():
    net = lqrnet.Network(np.eye(3), np.eye(3), comm=nx.path_graph(["a", "b", "c"]))
    links = checked(net, link_delay={("c", "b"): 1, (0, 1): 2}, one_way=[("a", "b")])
    assert by_link(links, links.delays) == {(2, 1): 1, (0, 1): 2}
    assert set(by_link(links, ~links.exists)) == {(1, 0)}


def test_links_that_are_all_alike_are_even_in_whatever_form():
    links = checked(link_delay=dict.fromkeys(chain(4), 2), link_loss={}, one_way=chain(4))
    assert (links.delay, links.loss) == (2, 0)
    assert links.key == checked(link_delay=2, one_way=chain(4)).key
    assert checked(link_delay=np.zeros((4, 4)), one_way=[], link_bits=np.inf).is_perfect


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link_delay": {(2, 1): -1}}, r"link_delay\[2 -> 1\]"),
        ({"link_delay": {(2, 1): 1.5}}, r"link_delay\[2 -> 1\]"),
        ({"link_delay": {(2, 1): 10**6}}, r"link_delay\[2 -> 1\]"),
        ({"link_delay": {(2, 1): np.nan}}, r"link_delay\[2 -> 1\]"),
        ({"link_delay": {(2, 1): "slow"}}, r"link_delay\[2 -> 1\]"),
        ({"link_delay": {(2, 1): None}}, r"link_delay\[2 -> 1\]"),
        ({"link_delay": {(0, 3): 1}}, "link_delay has the link 0 -> 3, which is not in comm"),
        ({"link_delay": {(0, 4): 1}}, "link 0 -> 4, whose ends are not both among the 4 agents"),
        ({"link_delay": {(-1, 0): 1}}, "link -1 -> 0, whose ends"),
        ({"link_delay": {(0, 1): 1, "0->1": 2}}, "link 0 -> 1 twice, with 1 and 2"),
        ({"link_delay": {0: 1}}, r"must name each link as \(sender, receiver\)"),
        ({"link_delay": np.eye(4)}, "link 0 -> 0, which is not in comm"),
        ({"link_delay": [1, 2, 3]}, r"4×4 matrix \[sender, receiver\], got shape \(3,\)"),
        ({"link_delay": nx.path_graph(4)}, "edges need an attribute 'delay'"),
        ({"link_delay": pd.DataFrame({"delay": [1]})}, "columns 'sender' and 'receiver'"),
        ({"link_delay": {(1, 0): 1}, "one_way": [(0, 1)]}, "1 -> 0, but one_way leaves only"),
        ({"link_loss": {(3, 2): 1.5}}, r"link_loss\[3 -> 2\]"),
        ({"link_loss": {(3, 2): np.nan}}, r"link_loss\[3 -> 2\]"),
        ({"link_loss": -np.eye(4, k=1)}, r"link_loss\[0 -> 1\]"),
        ({"link_loss": sparse.eye_array(4, k=2)}, "link 0 -> 2, which is not in comm"),
        ({"link_loss": pd.DataFrame({"u": [0], "v": [1]})}, "needs a column 'loss'"),
        ({"link_loss": {(1, 2): 0.8}, "link_burst": 2}, "link_burst.*is 4 on the link 1 -> 2"),
        ({"link_loss": 0.1, "link_burst": 0.5}, "link_burst"),
        ({"link_jitter": -1}, "link_jitter"),
        ({"link_jitter": 0.5}, "link_jitter"),
        ({"link_jitter": {(0, 1): 1}}, "link_jitter"),
        ({"link_bits": 0}, "link_bits"),
        ({"link_bits": 8.5}, "link_bits"),
        ({"one_way": [(0, 2)]}, "one_way has the link 0 -> 2, which is not in comm"),
        ({"one_way": [(0, 1), (1, 0)]}, "0 -> 1, and also its way back"),
        ({"one_way": (0, 1)}, "must list pairs"),
        ({"one_way": True}, "must list pairs"),
        ({"one_way": nx.path_graph(4)}, "undirected graph"),
    ],
)
def test_a_bad_value_names_its_option_and_its_link(options, message):
    with pytest.raises(ValueError, match=message):
        lqrnet.make_lqr_network(NET, **options)


def test_bursts_without_a_loss_get_a_warning():
    with pytest.warns(UserWarning, match="no effect without a link_loss"):
        lqrnet.make_lqr_network(link_burst=3)


@pytest.mark.parametrize("nodes", [range(4), "abcd", [1, 2, 3, 4]])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"link_delay": 2, "link_loss": 0.1, "one_way": chain(4)},
        {"link_delay": {(0, 1): 2}, "link_loss": {(3, 2): 0.1, (0, 1): 1}},
        {"link_jitter": 3, "link_loss": 0.2, "link_burst": 2.5, "link_bits": 24},
        {"comm_schedule": ONE_LINK_AT_A_TIME, "one_way": [(2, 1), (0, 1)]},
        {"comm_schedule": [[(0, 1)]], "one_way": [(1, 0)], "link_delay": {(1, 0): 1}},
        {"comm_schedule": [[], chain(4)]},
    ],
)
def test_options_make_the_same_links_again_after_json(options, nodes):
    net = lqrnet.Network(NET.A, NET.B, comm=nx.path_graph(nodes))
    links = checked(net, **options)
    again = checked(net, **json.loads(json.dumps(links.options())))
    assert (again.key, again.bits) == (links.key, links.bits)
    np.testing.assert_array_equal(again.exists, links.exists)
    assert again.options() == links.options()


def test_options_that_are_not_in_use_are_left_out():
    assert checked().options() == {"link_delay": 0, "link_loss": 0, "comm_schedule": None}


def test_two_spellings_of_an_attribute_are_refused():
    graph = nx.DiGraph([(0, 1, {"Delay": 2}), (1, 0, {"delay": 1})])
    with pytest.raises(ValueError, match="has both 'Delay' and 'delay'"):
        lqrnet.make_lqr_network(link_delay=graph)


def test_a_view_fits_the_bits_that_its_refusal_asks_for():
    with pytest.raises(ValueError, match="needs 20"):
        lqrnet.StateTracking(lqrnet.make_lqr_network(link_bits=16))
    assert lqrnet.StateTracking(lqrnet.make_lqr_network(link_bits=20)).reset()
    with pytest.raises(ValueError, match="needs 80"):
        lqrnet.StateTracking(lqrnet.make_lqr_network(link_bits=16, message_size=1))
    assert lqrnet.StateTracking(lqrnet.make_lqr_network(link_bits=80, message_size=1)).reset()
