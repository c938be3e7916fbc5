"""`fit_plant`, and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lqrnet.envs.scenarios.scenario import Scenario
from lqrnet.graphs import GraphLike
from lqrnet.learners.logs import doubts
from lqrnet.learners.logs.building import Units, checked_roles, scaled_costs, scenario_of
from lqrnet.learners.logs.lagged import Lagged
from lqrnet.learners.logs.predictor import Predictor
from lqrnet.learners.logs.preparing import prepared, scaled
from lqrnet.learners.logs.refining import MAX_ORDER, Estimate, identified, information_of, refitted
from lqrnet.learners.logs.sampling import LEAST_ROWS, sampled
from lqrnet.learners.logs.sources import (
    Choice,
    Column,
    Columns,
    Logs,
    Names,
    listed,
    read_sheets,
    require_columns,
)
from lqrnet.support.arrays import Floats
from lqrnet.support.checks import BadValue, positive_number, warn, whole_number

MAX_COLUMNS = 40
_HELD_OUT = 0.25
_FIRST_ROWS = 10  # of a stretch, or two for each state if that is more, tell its first state
_SHORT_LOG = 2000  # rows, below which the held-out ones may well change the order


class OperatingPoint(NamedTuple):
    """Inputs, and the outputs at which they hold the plant at rest, in the log's units."""

    inputs: Floats
    outputs: Floats


class FreeRun(NamedTuple):
    """A stretch of a log, and what the plant makes of its inputs alone. Rows are steps."""

    inputs: Floats
    measured: Floats
    simulated: Floats


class _Reading(NamedTuple):
    """How the log was read, and so how another one is."""

    choice: Choice
    names: Names
    same_row: bool
    units: Units


@dataclass(frozen=True, eq=False)
class PlantFit:
    """A plant that was fitted to a log.

    Attributes:
        scenario: For `make_lqr_network`, in deviations from `operating_point`.
        order: The number of states that were fitted.
        dt: The step, if it is known.
        rows: The steps that the log gave.
        held_out: Free runs on the last quarter of them, of a plant that was fitted to the rest.
        one_step_quality: `quality()` for that plant's predictions one step ahead.
        notes: What was done to the log.
        warnings: Reasons not to trust the fit.
    """

    scenario: Scenario
    operating_point: OperatingPoint
    order: int
    dt: float | None
    rows: int
    held_out: tuple[FreeRun, ...] = field(repr=False)
    one_step_quality: Floats
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _predictor: Predictor = field(repr=False)
    _whitening: Floats = field(repr=False)
    _reading: _Reading = field(repr=False)

    def quality(self, other: Logs | None = None) -> Floats:
        """Return 100 (1 - |y - ŷ| / |y - mean y|) for each output, where ŷ is a free run.

        It runs on another log with the same columns, or else on the held-out rows.
        """
        return quality_of(self.held_out if other is None else self.free_runs(other))

    def free_runs(self, other: Logs) -> tuple[FreeRun, ...]:
        """Run the plant on another log. Each stretch's first rows set its first state."""
        choice, names, same_row, units = self._reading
        sheets = read_sheets(other, choice)
        require_columns(sheets[0], names, "the log that was fitted")
        stretches = sampled(sheets, self.dt, same_row).stretches
        predictor, runs = self._predictor, []
        for rows in scaled(stretches, units, names):
            first = _first_state(predictor, self._whitening, rows)
            runs.append(_in_units(rows, predictor.free_run(rows, first), units, names))
        return tuple(runs)


def fit_plant(
    log: Logs,
    inputs: Columns | None = None,
    outputs: Columns | None = None,
    *,
    time: Column | None = None,
    dt: float | None = None,
    disturbances: Columns | None = None,
    order: int | None = None,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    action_owners: ArrayLike | None = None,
    output_owners: ArrayLike | None = None,
    comm: "GraphLike | None" = None,
    same_row: bool | None = None,
) -> PlantFit:
    """Fit a linear plant with sensors and noise to measured data, and warn if it is not sound.

    Args:
        log: A table's file, a DataFrame, a dict of arrays, a `Recording`, or a list of these.
        inputs: The columns that a controller may set, by name or by position from 0.
        outputs: The columns that sensors read. A `Recording` needs neither.
        time: The column of times. Without it, the rows are a step apart.
        dt: The step. With `time` the log is resampled to it, and the default is the log's own.
        disturbances: Columns that move the plant but cannot be set, such as the weather.
        order: The number of states. Default: the one that the log supports best.
        Q: The cost of the outputs' squared deviations: a number, one for each, or a matrix.
            Default: one over each output's variance in the log.
        R: Likewise for the inputs.
        action_owners: Each input's agent. Default: agent i owns input i and output i if there are
            as many of each, and otherwise one agent owns all.
        output_owners: Each output's agent.
        comm: The links, as for `Network`. Default: between all agents.
        same_row: Whether a row's inputs act on that row's outputs. Default: judged from the log.
    """
    dt = None if dt is None else positive_number("dt", dt)
    order = None if order is None else whole_number("order", order, 1, MAX_ORDER)
    if same_row not in (None, True, False):
        raise BadValue.of("same_row", f"must be True, False or None, got {same_row!r}")
    choice = Choice(listed(inputs), listed(disturbances), listed(outputs), time)
    sheets = read_sheets(log, choice)
    names = sheets[0].names
    m, p = len(names.inputs), len(names.outputs)
    if sum(map(len, names)) > MAX_COLUMNS:
        raise ValueError(f"a fit is limited to {MAX_COLUMNS} inputs, disturbances and outputs")
    roles = checked_roles(names, (action_owners, output_owners), comm, Q, R)
    data = prepared(sheets, dt, same_row)
    del sheets
    stretches, units, notes, warnings = data.stretches, data.units, data.notes, data.doubts

    rows = sum(map(len, stretches))
    earlier, later = _split(stretches)
    trained = identified(earlier, Lagged(earlier, m, p), order)
    held_out, step_errors = _tested(trained, later, units, names)
    has_changed = (step_errors.var(axis=0) > 1.5 * trained.covariance.diagonal()).any()
    estimate = refitted(trained, stretches)
    if rows < _SHORT_LOG or has_changed:
        afresh = identified(stretches, data.lagged, order)
        estimate = min(estimate, afresh, key=lambda each: each.criterion)

    free_errors = np.vstack([run.measured - run.simulated for run in held_out]) / units.scale[-p:]
    information = information_of(estimate, stretches)
    warnings += doubts.vague_effects(
        estimate, information, names, *scaled_costs(roles, names, units)
    )
    warnings += doubts.poor_predictions(
        trained, names, quality_of(held_out), free_errors, step_errors, data.has_feedback
    )
    if doubts.drifts(trained.predictor, len(free_errors)):
        notes.append(
            "the fitted plant does not settle within the held-out rows, so a free run may drift "
            "off although the fit is right. If the real plant settles sooner, the fit is wrong"
        )
    scenario = scenario_of(estimate, stretches, names, units, roles, data.dt)
    point = scenario.network.operating_inputs, scenario.network.operating_outputs
    for warning in warnings:
        warn(warning)
    readings = np.vstack([run.measured for run in held_out])
    return PlantFit(
        scenario=scenario,
        operating_point=OperatingPoint(*map(np.asarray, point)),
        order=len(estimate.predictor.F),
        dt=data.dt,
        rows=rows,
        held_out=held_out,
        one_step_quality=_per_cent(readings, step_errors * units.scale[-p:]),
        notes=tuple(notes),
        warnings=tuple(warnings),
        _predictor=estimate.predictor,
        _whitening=estimate.whitening,
        _reading=_Reading(choice, names, data.same_row, units),
    )


def quality_of(runs: Sequence[FreeRun]) -> Floats:
    measured = np.vstack([run.measured for run in runs])
    return _per_cent(measured, measured - np.vstack([run.simulated for run in runs]))


def _per_cent(measured: Floats, errors: Floats) -> Floats:
    """A run that overflows gets -inf, and an output that stands still NaN."""
    with np.errstate(all="ignore"):
        miss = np.nan_to_num(np.linalg.norm(errors, axis=0), nan=np.inf, posinf=np.inf)
        spread = np.linalg.norm(measured - measured.mean(axis=0), axis=0)
        return np.where(np.ptp(measured, axis=0) > 0, 100 * (1 - miss / spread), np.nan)


def _in_units(rows: Floats, simulated: Floats, units: Units, names: Names) -> FreeRun:
    (centre, scale), m, p = units, len(names.inputs), len(names.outputs)
    with np.errstate(all="ignore"):
        outputs = [centre[-p:] + scale[-p:] * each for each in (rows[:, -p:], simulated)]
    return FreeRun(centre[:m] + scale[:m] * rows[:, :m], *outputs)


def _split(stretches: Sequence[Floats]) -> tuple[list[Floats], list[tuple[Floats, int]]]:
    """Return the stretches to fit on, and those to test on, each with its first held-out row."""
    left = round((1 - _HELD_OUT) * sum(map(len, stretches)))
    earlier: list[Floats] = []
    later = []
    for rows in stretches:
        if left >= LEAST_ROWS or not earlier:
            earlier.append(rows[:left])
        if left < len(rows):
            later.append((rows, left if left >= LEAST_ROWS else 0))
        left -= len(rows)
    return earlier, later


def _first_state(predictor: Predictor, whitening: Floats, rows: Floats) -> Floats:
    # States have about the deviation 1, which settles what so few rows leave open.
    return predictor.first_state(rows[: max(_FIRST_ROWS, 2 * len(predictor.F))], whitening, 0.1)


def _tested(
    trained: Estimate, later: Sequence[tuple[Floats, int]], units: Units, names: Names
) -> tuple[tuple[FreeRun, ...], Floats]:
    """Return the free runs on the held-out rows, and the errors one step ahead."""
    predictor, whitening, runs, errors = trained.predictor, trained.whitening, [], []
    for rows, start in later:
        states = predictor.states(rows, _first_state(predictor, whitening, rows))[start:]
        held = rows[start:]
        errors.append(predictor.errors(held, states))
        runs.append(_in_units(held, predictor.free_run(held, states[0]), units, names))
    return tuple(runs), np.vstack(errors)
