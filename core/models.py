"""State-space models in other forms than x⁺ = A x + B u: continuous, or with a descriptor E."""

import numpy as np
from scipy import sparse

from lqrnet.support.arrays import MAX_DENSE_STATES, Floats, Matrix, dense
from lqrnet.support.checks import BadValue

#: Above this size, the looks of a matrix are judged by its diagonal alone.
_MAX_STATES_FOR_EIGENVALUES = 500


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


def looks_continuous(A: Matrix) -> bool:
    """Say whether A is more like that of ẋ = A x, whose modes lie to the left, than like a step."""
    diagonal = A.diagonal()
    if diagonal.sum() > 0 or not abs(A).sum():
        return False
    if (diagonal <= 0).all() or len(diagonal) > _MAX_STATES_FOR_EIGENVALUES:
        return True
    modes = np.linalg.eigvals(dense(A))
    radius = np.abs(modes).max()
    return bool(radius > 2 or modes.real.max() < radius / 4)


def looks_sampled(A: Matrix) -> bool:
    """Say whether A is like a step already: as a continuous plant, all its modes would grow."""
    if A.diagonal().sum() <= 0 or not 1 < A.shape[0] <= _MAX_STATES_FOR_EIGENVALUES:
        return False
    modes = np.linalg.eigvals(dense(A))
    return bool(modes.real.min() > 0 and np.abs(modes).max() < 1.5)
