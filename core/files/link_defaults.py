"""A scenario's options of the links, from any form that they were given in to the one in files."""

from collections.abc import Mapping
from typing import cast

import numpy as np
from scipy import sparse

from lqrnet.links import Links
from lqrnet.links.options import LinkOptions
from lqrnet.network import Network


def checked_link_defaults(network: Network, given: Mapping[str, object]) -> dict[str, object]:
    """Return the options that have an effect, as `Links.options` writes them."""
    return _in_use(*_links(network, given)) if given else {}


def stored_link_defaults(network: Network, given: Mapping[str, object]) -> dict[str, object]:
    """Likewise, but values per link are a sparse matrix [sender, receiver]."""
    if not given:
        return {}
    links, two_way = _links(network, given)
    stored = _in_use(links, two_way)
    for key, values in (("link_delay", two_way.delay), ("link_loss", two_way.loss)):
        if isinstance(values, np.ndarray):
            matrix = sparse.csr_array(network.graph.matrix(values.astype(float)).T, copy=True)
            matrix.eliminate_zeros()
            stored[key] = matrix
    return stored


def _links(network: Network, given: Mapping[str, object]) -> tuple[Links, Links]:
    """Return the links, and those whose delay and loss hold even if an env overrides one_way."""
    options = cast(LinkOptions, given)
    links = Links.checked(network, options)
    if not links.has_one_way:
        return links, links
    return links, Links.checked(network, {**options, "one_way": None, "link_burst": None})


def _in_use(links: Links, two_way: Links) -> dict[str, object]:
    options = {**links.options(), **two_way.options()}
    return {key: value for key, value in options.items() if value}
