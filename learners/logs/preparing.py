"""From logs as they were read to rows that are fit to be fitted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lqrnet.learners.logs import screening
from lqrnet.learners.logs.building import Units
from lqrnet.learners.logs.lagged import Lagged
from lqrnet.learners.logs.sampling import sampled
from lqrnet.learners.logs.sources import Names, Sheet
from lqrnet.support.arrays import Floats

_SAME_ROW = (
    "the inputs seem to act on the outputs of their own row, so each is taken to come a row "
    "earlier. If a controller set them from that row's outputs, give same_row=False"
)
_RECORDED = (
    "a recording holds deviations from its network's operating point, and no step. The fit is in "
    "those deviations too, and has a step only if you give dt"
)
_FEEDBACK = (
    "the inputs seem to react to the outputs of their own row, as under feedback. If they act on "
    "those outputs instead, give same_row=True"
)


class Prepared(NamedTuple):
    stretches: list[Floats]  # as a `Predictor` takes them
    units: Units
    lagged: Lagged
    dt: float | None
    same_row: bool
    has_feedback: bool
    notes: list[str]
    doubts: list[str]


def prepared(sheets: Sequence[Sheet], dt: float | None, same_row: bool | None) -> Prepared:
    """Resample, cut at gaps and leaps, scale, and find out when the inputs act."""
    names, is_recorded = sheets[0].names, all(sheet.is_recorded for sheet in sheets)
    measured, step, notes, doubts = sampled(sheets, dt, bool(same_row))
    if is_recorded:
        notes.append(_RECORDED)
    else:
        doubts += [
            *screening.wild_inputs(measured, names),
            *screening.stuck_outputs(measured, names),
        ]
    # A recording has no glitches. Elsewhere it takes two rounds, as wild values hide milder leaps.
    for rounds_left in (0,) if is_recorded else (2, 1, 0):
        units = _units(measured, names)
        stretches = scaled(measured, units, names)
        lagged = Lagged(stretches, len(names.inputs), len(names.outputs))
        leaps = screening.jumps(stretches, lagged) if rounds_left else []
        if not (count := sum(map(len, leaps))):
            break
        notes.append(f"rows left out where an output leaps, as at a glitch or a new run: {count:,}")
        measured = screening.without_rows(measured, leaps)

    idle = list(screening.idle_inputs(lagged, names.inputs))
    sign = screening.same_row_sign(lagged)
    if same_row is None and sign and not is_recorded and not idle:
        if sign > 0:
            shifted = prepared(sheets, dt, same_row=True)
            return shifted._replace(doubts=[*shifted.doubts, _SAME_ROW])
        notes.append(_FEEDBACK)
    return Prepared(stretches, units, lagged, step, bool(same_row), sign < 0, notes, doubts + idle)


def _units(stretches: Sequence[Floats], names: Names) -> Units:
    if not stretches:
        raise ValueError("the log is too short: nothing is left between the outputs' leaps")
    rows, m, p = np.vstack(stretches), len(names.inputs), len(names.outputs)
    is_constant = np.ptp(rows, axis=0) <= 1e-13 * np.abs(rows[0])
    for name, is_still in zip(names.outputs, is_constant[-p:], strict=True):
        if is_still:
            raise ValueError(f"the output {name!r} is constant, so it shows nothing: leave it out")
    if is_constant[:m].all():
        raise ValueError(
            f"the inputs are constant ({', '.join(names.inputs)}), so the log cannot show what "
            f"they do. Log a run in which they move"
        )
    centre = np.where(is_constant, rows[0], rows.mean(axis=0))
    return Units(centre, np.where(is_constant, np.abs(centre) + (centre == 0), rows.std(axis=0)))


def scaled(stretches: Sequence[Floats], units: Units, names: Names) -> list[Floats]:
    """Return rows as a `Predictor` takes them."""
    place = len(names.inputs) + len(names.disturbances)
    rescaled = ((rows - units.centre) / units.scale for rows in stretches)
    return [np.ascontiguousarray(np.insert(rows, place, 1.0, axis=1)) for rows in rescaled]
