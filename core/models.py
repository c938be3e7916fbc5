"""State-space models in other forms than x⁺ = A x + B u: continuous, or with a descriptor E."""

import numpy as np
from scipy import sparse

from lqrnet.support.arrays import MAX_DENSE_STATES, Floats, Matrix, dense
from lqrnet.support.checks import BadValue

#: Above this size, eigenvalues are too slow to find for every plant that is loaded.
_MAX_STATES_FOR_EIGENVALUES = 500
#: A step has entries near 1 on its diagonal, in any units. Those below this are round-off.
_ROUND_OFF = 1e-4
_MAX_EMPTY_SIZE = 100_000


class Singular(BadValue):
    """A matrix that has to be inverted cannot be."""


def zero_order_hold(A: Floats, B: Floats, dt: float) -> tuple[Floats, Floats]:
    """Return the step of ẋ = A x + B u over `dt`, with u held."""
    from scipy.linalg import expm

    n, m = B.shape
    with np.errstate(over="ignore", invalid="ignore"):
        held = expm(np.block([[A, B], [np.zeros((m, n + m))]]) * dt)
    if not np.isfinite(held).all():
        raise BadValue.of("dt", f"= {dt:g} is so long that the discretised system overflows")
    return held[:n, :n], held[:n, n:]


def without_descriptor(E: Matrix, A: Matrix, B: Matrix) -> tuple[Matrix, Matrix]:
    """Return (E⁻¹A, E⁻¹B). They stay sparse if E is diagonal."""
    singular = (
        "E is singular, so the model has algebraic constraints. Only an invertible E is applied"
    )
    rows = dense(abs(E).max(axis=1)).ravel()
    if not rows.all():
        raise Singular("E", singular)
    if sparse.csr_array(E).nnz == np.count_nonzero(E.diagonal()):
        inverse = sparse.diags_array(1 / E.diagonal())
        return inverse @ A, inverse @ B
    if len(rows) > MAX_DENSE_STATES:
        raise BadValue.of(
            "E", f"is not diagonal, and inverting it is limited to {MAX_DENSE_STATES:,} states"
        )

    E, both = dense(E) / rows[:, None], np.hstack([dense(A), dense(B)]) / rows[:, None]
    try:
        # The least condition number over all units of states and equations (Bauer, 1963).
        condition = np.abs(np.linalg.eigvals(np.abs(np.linalg.inv(E)) @ np.abs(E))).max()
    except np.linalg.LinAlgError:
        condition = np.inf
    if condition > 1e12:
        raise Singular("E", singular)
    solved = np.linalg.solve(E, both)
    return solved[:, : len(E)], solved[:, len(E) :]


def require_filled(A: Matrix, B: Matrix) -> None:
    """Refuse a size that is only declared: a few lines could otherwise take all memory."""
    entries = A.size + B.size  # of a sparse matrix, those that are stored
    if max(B.shape) > max(_MAX_EMPTY_SIZE, 10 * entries):
        raise ValueError(
            f"the plant declares {B.shape[0]:,} states and {B.shape[1]:,} inputs, but A and B have "
            f"only {entries:,} entries. So empty a plant is limited to {_MAX_EMPTY_SIZE:,} states, "
            f"inputs and agents"
        )


def looks_continuous(A: Matrix) -> bool:
    """Say whether A is more like that of ẋ = A x, whose modes lie to the left, than like a step."""
    diagonal = _diagonal(A)
    if not abs(A).sum():
        return False
    modes = _modes(A)
    if modes is None:
        return bool(diagonal.sum() <= 0)
    radius = np.abs(modes).max()
    if diagonal.sum() > 0:
        return bool((modes.real < np.abs(modes) / 4)[np.abs(modes) > 2].any())  # a fast mode
    if radius > 0.8 and _is_stable_only_as_a_step(diagonal, modes):
        return False  # as from Crank-Nicolson or Tustin, whose fast modes lie near -1
    return bool((diagonal <= 0).all() or radius > 2 or modes.real.max() < radius / 4)


def looks_sampled(A: Matrix) -> bool:
    """Say whether A is like a step already: as a continuous plant, it would grow."""
    modes = _modes(A) if A.shape[0] > 1 else None
    if modes is None:
        return False
    all_grow = modes.real.min() > _ROUND_OFF and np.abs(modes).max() < 1.5
    return bool(all_grow or _is_stable_only_as_a_step(_diagonal(A), modes))


def looks_shuffled(A: Floats) -> bool:
    """Say whether A is like a step whose columns have changed places, and left the diagonal."""
    places, peaks, own = A.argmax(axis=1), A.max(axis=1), list(range(len(A)))
    dominates = (peaks > 0.3) & (peaks < 2) & (2 * peaks > np.abs(A).sum(axis=1))
    return bool(dominates.all() and sorted(places) == own != list(places))


def _is_stable_only_as_a_step(diagonal: Floats, modes: np.ndarray) -> bool:
    """A zero on the diagonal speaks against a step: it is a position, whose rate is a state."""
    radius = np.abs(modes).max()
    return bool(diagonal.all() and radius <= 1 + 1e-9 and modes.real.max() > max(radius / 20, 0.01))


def _diagonal(A: Matrix) -> Floats:
    return np.where(np.abs(A.diagonal()) > _ROUND_OFF, A.diagonal(), 0)


def _modes(A: Matrix) -> np.ndarray | None:
    """Return the eigenvalues, unless A is large and its diagonal says enough."""
    is_open = -1 < A.diagonal().mean() < 0 and np.abs(A.diagonal()).max() < 1
    limit = MAX_DENSE_STATES if is_open else _MAX_STATES_FOR_EIGENVALUES
    return np.linalg.eigvals(dense(A)) if A.shape[0] <= limit else None
