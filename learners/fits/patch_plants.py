"""Putting each patch's plant together from its members' rows, and solving for its gain."""

import numpy as np

from lqrnet.learners.fits.fitted_plant import FittedPlant
from lqrnet.learners.fits.moments import column_sizes, regress
from lqrnet.learners.fits.stacked_riccati import riccati_gains
from lqrnet.links.patches import Entries, Patches, positions
from lqrnet.support.arrays import Floats, Ints

#: Tried in turn on a patch that cannot be stabilised, as when its edge is steered from outside.
_DISCOUNTS = (1.0, 0.99, 0.95, 0.9, 0.8, 0.65, 0.5)
#: Feedback that moves one state by more typical sizes than this, for one of another, steers through
#: a coupling so faint that it is probably an error of the fit.
_MOST_FEEDBACK = 100.0
_LEAST_WEIGHT = 1e-9


def patch_plants(
    notices: Floats, patches: Patches, agents: slice, own_states: int
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return A, B, Q and R for the patches of `agents`, less what lies outside each.

    Args:
        notices: (agents, members, entries): each member's rows of [A B], then of Q, then of R, with
            the columns of its own patch.
        own_states: The rows of [A B] and of Q in a notice.
    """
    states, inputs = patches.states, patches.inputs
    n, m = states.width, inputs.width
    parts = np.split(notices, [own_states * (n + m), own_states * (2 * n + m)], axis=-1)
    return (
        *patch_dynamics(parts[0], patches, agents),
        _assembled(parts[1].reshape(*notices.shape[:2], -1, n), patches, agents, states, states),
        _assembled(parts[2].reshape(*notices.shape[:2], -1, m), patches, agents, inputs, inputs),
    )


def patch_dynamics(notices: Floats, patches: Patches, agents: slice) -> tuple[Floats, Floats]:
    """Return A and B as `patch_plants` does, from notices that hold only the rows of [A B]."""
    states, inputs = patches.states, patches.inputs
    sent = notices.reshape(*notices.shape[:2], -1, states.width + inputs.width)
    return (
        _assembled(sent[..., : states.width], patches, agents, states, states),
        _assembled(sent[..., states.width :], patches, agents, states, inputs),
    )


def _assembled(
    sent: Floats, patches: Patches, agents: slice, rows: Entries, columns: Entries
) -> Floats:
    """`sent` is (agents, members, the member's rows, the member's columns)."""
    each, member = np.arange(len(sent))[:, None], rows.member[agents]  # (agents, rows)
    senders_columns = columns.number[patches.members[agents][each, member]]
    # (agents, rows, columns): where the row's sender has that column, or -1.
    at = positions(
        senders_columns.reshape(-1, columns.width),
        np.arange(member.size).reshape(*member.shape, 1),
        columns.number[agents, None],
    )
    entries = np.take_along_axis(sent[each, member, rows.place[agents]], at, axis=-1)
    return np.where((at >= 0) & (rows.number[agents, :, None] >= 0), entries, 0)


def patch_gains(A: Floats, B: Floats, Q: Floats, R: Floats) -> tuple[Floats, Floats]:
    """Return the gains, NaN where rows are missing, and whether each needed a discount."""
    gains, discounted = np.full(B.mT.shape, np.nan), np.zeros(len(A), bool)
    left = np.flatnonzero(np.isfinite(A).all(axis=(1, 2)))
    Q[left], R[left] = _positive(Q[left]), _positive(R[left])
    for discount in _DISCOUNTS:
        discounted[left], root = discount < 1, np.sqrt(discount)
        gains[left] = riccati_gains(root * A[left], root * B[left], Q[left], R[left])
        left = left[~(np.abs(B[left] @ gains[left]).max(axis=(1, 2)) < _MOST_FEEDBACK)]
        gains[left] = np.nan
        if not len(left):
            break
    return gains, discounted


def regressed_plants(
    sums: Floats, counts: Ints, starts: Floats, Q: Floats, R: Floats
) -> FittedPlant:
    """Return the patches as least squares sees them, with all that acts from outside as noise.

    Args:
        sums: Of the products of [x; u; x⁺], over `counts` samples.
        starts: The mean square of each state at an episode's start.
    """
    n, size = Q.shape[-1], Q.shape[-1] + R.shape[-1]
    units = column_sizes(sums[:, :size, :size] / counts[:, None, None])
    x, u = units[:, :n, None], units[:, n:, None]
    scale = np.concatenate([x, u, x], axis=1)
    sums = sums / scale / scale.mT
    model, gram = regress(sums, size), sums[:, :size, :size]
    squares = np.diagonal(sums, axis1=1, axis2=2)
    residuals = squares[:, size:] - np.vecdot(model, sums[:, size:, :size])
    ridge = np.where(squares[:, :size] > 0, 1e-12, 1e12) * counts[:, None]  # padding is certain
    return FittedPlant(
        model[..., :n],
        model[..., n:],
        _positive(Q * x * x.mT),
        _positive(R * u * u.mT),
        noise=np.maximum(residuals, 0) / np.maximum(counts - size, 1)[:, None],
        starts=starts / units[:, :n] ** 2,
        evidence=np.linalg.cholesky(gram + ridge[..., None] * np.eye(size), upper=True),
        units=units,
    )


def _positive(weights: Floats) -> Floats:
    """Make cost matrices symmetric and positive definite, which padding and noise can undo."""
    scale = column_sizes(np.abs(weights))[..., None]
    values, vectors = np.linalg.eigh((weights + weights.mT) / 2 / scale / scale.mT)
    vectors *= scale
    return (vectors * np.maximum(values, _LEAST_WEIGHT)[:, None]) @ vectors.mT
