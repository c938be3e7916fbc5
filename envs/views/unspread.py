"""Standing in for a view whose estimates are mere copies, without a row of them per agent."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lqrnet.envs.senses import Layout, Senses
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.envs.views.view import View, ViewRecipe
from lqrnet.support.arrays import Matrix, Sparse

UNSPREAD_VIEWS = ("global", "zero-fill")


@dataclass(frozen=True)
class Unspread(ViewRecipe):
    """The env's own observations, which hold all that the view `spec` would copy."""

    spec: ViewSpec

    @property
    def hops(self) -> float:
        return self.spec.hops

    def build(self, senses: Senses) -> "UnspreadView":
        return UnspreadView(senses, self.spec)


class UnspreadView(View):
    def __init__(self, senses: Senses, spec: ViewSpec) -> None:
        super().__init__(senses)
        self._is_global = spec.kind == "global"

    def wired(self, gain: Matrix) -> Sparse:
        """Return `gain` as a matrix on all agents' observations, laid end to end."""
        layout, entries = self.layout, sparse.coo_array(gain)
        source = layout.outputs.owner[entries.col].astype(np.int64)
        reader = source if self._is_global else layout.inputs.owner[entries.row].astype(np.int64)
        slot = _slots(layout)[reader, source] if entries.nnz else source
        start = np.where(slot > 0, layout.outputs.sizes[reader] + (slot - 1) * layout.slot_size, 0)
        columns = reader * self.observations.shape[2] + start + layout.outputs.place[entries.col]
        seen, shape = (reader == source) | (slot > 0), (gain.shape[0], self.observations[0].size)
        return sparse.csr_array((entries.data[seen], (entries.row[seen], columns[seen])), shape)


def _slots(layout: Layout) -> Sparse:
    """Return [receiver, sender]: the number of the sender's slot, counted from 1."""
    graph = layout.links.graph
    numbers = 1 + np.arange(len(graph.receiver)) - graph.offsets[graph.receiver]
    return sparse.csr_array((numbers, (graph.receiver, graph.sender)), (graph.size, graph.size))
