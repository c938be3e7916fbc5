"""A closed loop's poles and margins, as tables and for --json."""

import math

import numpy as np

from lqrnet.learners.exporting.closed_loop import ClosedLoop
from lqrnet.scripts.console import print_table

_MOST_POLES = 5
_MOST_INPUTS = 12
_IDEALISED = (
    "The poles and margins are for links that lose nothing, and deliver each signal at the age "
    "that an export gives it."
)


def loop_facts(loop: ClosedLoop) -> dict[str, object]:
    margins = [
        {
            "input": number,
            "lowest_gain": each.lowest_gain,
            "highest_gain": each.highest_gain,
            "phase_degrees": each.phase,
            "delay_steps": each.delay,
            "delay_seconds": each.delay * loop.dt if loop.dt else None,
        }
        for number, each in enumerate(loop.margins)
    ]
    return {
        "poles": np.column_stack([loop.poles.real, loop.poles.imag]).tolist(),
        "margins": margins,
        "note": _IDEALISED if loop.is_idealised else None,
    }


def print_loop(loop: ClosedLoop) -> None:
    unit, step = ("s", loop.dt) if loop.dt else ("steps", 1.0)
    print()
    print_table(
        ["slowest closed-loop poles", "modulus", f"time constant ({unit})"],
        (
            [_spelt(pole), float(abs(pole)), _time_constant(abs(pole), step)]
            for pole in loop.poles[loop.poles.imag >= 0][:_MOST_POLES]
        ),
    )
    notes = [_IDEALISED] * loop.is_idealised
    if not loop.margins:
        print("\n".join(["The loop is not stable, so it has no margins.", *notes]))
        return
    tightest = np.argsort([each.phase for each in loop.margins], kind="stable")[:_MOST_INPUTS]
    if len(tightest) < len(loop.margins):
        notes.append(f"These {len(tightest)} inputs have the least phase margin. --json has all.")
    rows = []
    for number in np.sort(tightest):
        lowest, highest, phase, delay = loop.margins[number]
        rows.append([loop.action_names[number], lowest, highest, phase, delay * step])
    print()
    print_table(
        ["margins at", "lowest gain", "highest gain", "phase (degrees)", f"delay ({unit})"],
        rows,
        "\n".join(["Each margin is for a change at that input alone.", *notes]),
    )


def _spelt(pole: complex) -> str:
    return f"{pole.real:.4f}" + (f" ± {pole.imag:.4f}i" if pole.imag else "")


def _time_constant(modulus: float, step: float) -> float | None:
    if modulus >= 1:
        return None
    return -step / math.log(modulus) if modulus else 0.0
