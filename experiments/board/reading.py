"""Reading from a benchmark's report as much as the leaderboard needs."""

import json
from pathlib import Path
from types import NoneType
from typing import cast

from lqrnet.experiments.runs import Row
from lqrnet.experiments.suites.running import FORMAT_VERSION
from lqrnet.files.text import read_text, require_version

_MAX_BYTES = 2**28
#: A shape is a tuple of types, a list of one shape, or a dict of shapes. An absent key reads as
#: None, but one that ends in a question mark is left out.
_NUMBER, _TEXT, _COUNT = (int, float, NoneType), (str,), (int,)
_FIGURES = {"gap": _NUMBER, "design_gap": _NUMBER, "jackknife_gaps?": [(int, float)]}
_RUN = {
    **_FIGURES,
    **dict.fromkeys(("episodes_diverged", "policy_bits", "cpu_seconds"), _NUMBER),
    **{"status": _TEXT, "stable": (bool, NoneType), "marks": [_TEXT]},
}
_ROW = {"scenario": _TEXT, "learner": _TEXT, **_FIGURES, "by_seed?": [_FIGURES], "runs": [_RUN]}
_REPORT = {
    **dict.fromkeys(("format", "lqrnet", "suite"), _TEXT),
    **dict.fromkeys(("version", "suite_version", "steps", "seeds", "episodes", "draw"), _COUNT),
    **{"env_options": (dict,), "options": (dict,), "results": [_ROW]},
}


def read_report(path: Path) -> Row:
    """Return a report of the suite `field`, without the keys that a ranking has no use for."""
    try:
        content = json.loads(read_text(path, _MAX_BYTES))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path}: this is no benchmark.json, as it is not JSON: {error}") from None
    if not isinstance(content, dict) or content.get("format") != "lqrnet-benchmark":
        raise ValueError(f"{path}: this is no benchmark.json, which `lqrnet benchmark` writes")
    require_version(path, content.get("version"), FORMAT_VERSION)
    if content.get("suite") != "field":
        raise ValueError(
            f"{path}: the leaderboard is for the suite field, and this report is of "
            f"{content.get('suite')!r:.40}. Run the benchmark with --suite field"
        )
    report = _shaped(content, _REPORT, f"{path}: ")
    assert isinstance(report, dict)
    if not any(row["runs"] for row in report["results"]):
        raise ValueError(f"{path}: it has no results")
    for row in report["results"]:
        if len(row["runs"] or row.get("by_seed") or range(report["seeds"])) != report["seeds"]:
            raise ValueError(f"{path}: {row['learner']} lacks a seed on {row['scenario']}")
    return report


def _shaped(value: object, shape: object, place: str) -> object:
    if isinstance(shape, dict) and isinstance(value, dict):
        keys = {key.rstrip("?"): key for key in shape if key[-1] != "?" or value.get(key[:-1])}
        return {key: _shaped(value.get(key), shape[keys[key]], f"{place}/{key}") for key in keys}
    if isinstance(shape, list) and isinstance(value, list):
        return [_shaped(item, shape[0], f"{place}/{k}") for k, item in enumerate(value)]
    if isinstance(shape, tuple) and type(value) in shape:
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        least = 1e-300 if "gap" in place.rpartition(": ")[2] else 0
        if not is_number or least <= cast(float, value) < 1e300:
            return value
    raise ValueError(f"{place} is missing or damaged: got {value!r:.40}")
