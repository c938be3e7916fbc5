"""Whether a fit is good enough to design on."""

from collections.abc import Iterator, Sequence

import numpy as np

from lqrnet.learners.logs.predictor import Predictor, radius, run
from lqrnet.learners.logs.refining import Estimate
from lqrnet.learners.logs.sources import Names
from lqrnet.support.arrays import Floats

_DRAWS, _TOO_MANY_UNSAFE, _FREQUENCIES = 20, 4, 24
#: Other plants are drawn this much too near, and their differences are scaled up again. The
#: covariance of a predictor's entries holds only to first order, as they depend on each other.
_NUDGE = 1e-3
_VAGUE = 0.25  # of an input's effect
_LONGEST_RESPONSE = 200
_POOR, _WEAK = 30.0, 70.0  # per cent, in a free run
_TINY = 0.05  # of an output's deviation in the whole log
_SURPRISE = 2.5  # times the error that the fitted noise explains
_DRIFTING_SURPRISE = 4.0  # there, the errors of the fit and of the first state add up too


def drifts(predictor: Predictor, rows: int) -> bool:
    """Say whether errors add up over a free run of so many rows, however right the plant is."""
    return radius(predictor.A) > 1 - 2 / rows


def vague_effects(
    estimate: Estimate, information: Floats, names: Names, Q: Floats, R: Floats
) -> Iterator[str]:
    """Draw other plants that the log allows. Compare their responses, and try a design on them."""
    predictor, others = estimate.predictor, _plausible(estimate.predictor, information)
    slowest = max(radius(predictor.A), 1e-9)
    steps = int(np.clip(1 / max(abs(np.log(slowest)), 1e-9), 5, _LONGEST_RESPONSE))
    steps = min(steps, max(estimate.rows // 10, 5))
    with np.errstate(all="ignore"):
        own = _step_responses(predictor, steps)
        misses = [((_step_responses(one, steps) - own) ** 2).sum(axis=(1, 2)) for one in others]
        shares = np.sqrt(np.median(misses, axis=0) / (own**2).sum(axis=(1, 2))) / _NUDGE
    for name, share in zip(names.inputs, shares, strict=True):
        if not share < _VAGUE:
            margin = f"is known only to within {share:.0%}" if share < 1 else "is lost in the noise"
            yield (
                f"the input {name!r} did not move enough, or has no clear linear effect: its "
                f"effect {margin}, which is too poor to design on. Move it more, or log for longer"
            )
    try:
        unsafe = _unsafe_loops(predictor, others, Q, R, estimate.rows)
    except (ValueError, np.linalg.LinAlgError):
        yield "the fit is too poor to design on: its inputs cannot hold the fitted plant steady"
        return
    if unsafe >= _TOO_MANY_UNSAFE:
        yield (
            f"the fit is too poor to design on: its best controller may be unstable on {unsafe} of "
            f"{_DRAWS} other plants that explain the log as well. Log for longer, or raise R"
        )


def _plausible(predictor: Predictor, information: Floats) -> list[Predictor]:
    scales = 1 / np.sqrt(information.diagonal() + 1e-9 * information.diagonal().mean() + 1e-30)
    values, vectors = np.linalg.eigh(information * np.outer(scales, scales))
    # A change of the states' basis changes nothing, and accounts for the least values.
    known = np.flatnonzero(values > 1e-13 * values[-1])[-predictor.freedom :]
    root = scales[:, None] * vectors[:, known] / np.sqrt(values[known])
    draws = np.random.default_rng(0).standard_normal((_DRAWS, len(known)))
    return [predictor.moved(_NUDGE * root @ draw) for draw in draws]


def _step_responses(predictor: Predictor, steps: int) -> Floats:
    """Return (inputs, steps, outputs)."""
    A, rest = predictor.A, np.zeros(len(predictor.F))
    pushes = predictor.B.T[: predictor.inputs]
    return np.array([run(A, np.tile(push, (steps, 1)), rest) @ predictor.C.T for push in pushes])


def _unsafe_loops(
    fitted: Predictor, others: Sequence[Predictor], Q: Floats, R: Floats, rows: int
) -> int:
    """Count the plants whose difference from the fit comes back round the loop undiminished."""
    m, identity = fitted.inputs, np.eye(len(fitted.F))
    B, gain = fitted.B[:, :m], fitted.best_gain(Q, R)
    z = np.exp(1j * np.geomspace(min(30 / rows, 0.1), np.pi, _FREQUENCIES))[:, None, None]

    def response(plant: Predictor) -> np.ndarray:
        return plant.C @ np.linalg.solve(z * identity - plant.A, plant.B[None, :, :m])

    law = gain @ np.linalg.solve(z * identity - fitted.F + B @ gain, fitted.K[None])
    own = response(fitted)
    reaction = np.linalg.solve(np.eye(m) + law @ own, law)
    echoes = np.array([reaction @ (response(other) - own) / _NUDGE for other in others])
    return int((np.abs(np.linalg.eigvals(echoes)).max(axis=(1, 2)) > 1).sum())


def poor_predictions(
    trained: Estimate,
    names: Names,
    quality: Floats,
    free_errors: Floats,
    step_errors: Floats,
    has_feedback: bool,
) -> Iterator[str]:
    """Judge the errors on the held-out rows, in a free run and a step ahead."""
    predictor, rows = trained.predictor, len(free_errors)
    causes = "The plant may be nonlinear, or have changed, or a cause is missing from the columns"
    growth = np.sqrt((step_errors**2).mean(axis=0) / (trained.covariance.diagonal() + 1e-6))
    is_poor = np.zeros(len(quality), bool)
    if radius(predictor.A) < 1 + 2 / rows:  # faster growth swamps a free run, however right
        surprise = _DRIFTING_SURPRISE if drifts(predictor, rows) else _SURPRISE
        is_unexplained = (free_errors**2).mean(axis=0) > surprise**2 * _noise_alone(trained, rows)
        # Feedback cancels noise that a free run knows nothing of, so there even the truth is poor.
        should_follow = not (has_feedback or drifts(predictor, rows))
        is_poor = ((quality < _POOR) & should_follow) | ((quality < _WEAK) & is_unexplained)
        # Where the held-out rows hardly move, even tiny errors give a low quality.
        is_poor &= (free_errors**2).mean(axis=0) > _TINY**2
    for k, name in enumerate(names.outputs):
        if is_poor[k]:
            yield (
                f"the fit may be too poor to design on: a free run follows {name!r} to only "
                f"{quality[k]:.0f}% on the held-out rows. {causes}, or noise drowns the inputs"
            )
        elif growth[k] > _SURPRISE and not quality[k] >= 90:
            yield (
                f"the fit may be too poor to design on: its errors for {name!r} are "
                f"{growth[k]:.1f} times as large on the held-out rows as on the others. "
                f"{causes}"
            )


def _noise_alone(estimate: Estimate, rows: int) -> Floats:
    """Return the variance of each output's error that the fitted noise causes in a free run."""
    predictor = estimate.predictor
    silence = np.full((rows, len(predictor.F)), 1e-100)  # subnormal numbers would be very slow
    kicks = (predictor.K @ np.linalg.cholesky(estimate.covariance)).T.copy()
    echoes = (run(predictor.A, silence, kick) @ predictor.C.T for kick in kicks)
    return estimate.covariance.diagonal() + sum((echo**2).sum(axis=0) for echo in echoes)
