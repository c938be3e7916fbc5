"""Reading a sweep file, checking all of it, and listing its jobs."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from lqrnet.envs import LQRNetworkEnv
from lqrnet.envs.scenarios import Scenario, comes_in_sizes, find_scenario
from lqrnet.envs.settings import ENV_OPTIONS, EnvOptions, Settings, resolve_settings
from lqrnet.experiments.gain_files import read_gain
from lqrnet.experiments.sweeps.jobs import Job, digest
from lqrnet.files.text import Document, require_version
from lqrnet.learners.specs import LearnerSpec, learner_spec, learner_specs
from lqrnet.learners.training import checked_resets, plan
from lqrnet.learners.user_code.sources import Source
from lqrnet.scoring.episodes import episode_seeds
from lqrnet.support.checks import BadValue, one_of, whole_number

FORMAT_VERSION = 1
MAX_RUNS = 1_000_000
#: Up to so many combinations of options are all checked, and up to so many put to the learners.
_MOST_POINTS, _MOST_PLANS = 2000, 500

_KEYS = (
    "version",
    "scenarios",
    "learners",
    "seeds",
    "steps",
    "episodes",
    "env",
    "options",
    "plant",
    "resets",
)
#: Options whose single value is itself a list, nested this deeply.
_NESTING = {"initial_gain": 2, "link_delay": 2, "link_loss": 2, "comm_schedule": 3}

Axes = dict[str, list[Any]]


class Grid(NamedTuple):
    jobs: list[Job]
    refusals: list[str]  # why some of the jobs are bound to fail


class _Site(NamedTuple):
    """A scenario of the grid, with the env options that go to it."""

    name: str
    axes: Axes
    #: For each value of `n_agents`, the scenario and its digest.
    sized: dict[int | None, tuple[Scenario, str]]


def read_grid(
    path: Path, env_overrides: Mapping[str, Any] = {}, overrides: Mapping[str, Any] = {}
) -> Grid:
    """The overrides replace the file's env options and learner options, with one value each."""
    document = Document(path)
    require_version(path, document.content.get("version", FORMAT_VERSION), FORMAT_VERSION)
    content = document.table(document.content, _KEYS)
    for key in ("scenarios", "learners"):
        if key not in content:
            raise ValueError(f"{path}: the key {key} is missing")

    with _blaming(document, "seeds"):
        given = content.get("seeds", 1)
        seeds = (
            _axis("seeds", given)
            if isinstance(given, list)
            else range(whole_number("seeds", given, 1, MAX_RUNS))
        )
        seeds = [whole_number("seed", seed) for seed in seeds]
    with _blaming(document, "steps"):
        budgets = _axis("steps", content.get("steps"))
        budgets = [None if steps is None else whole_number("steps", steps, 1) for steps in budgets]
    with _blaming(document, "resets"):
        modes = [checked_resets(one) for one in _axis("resets", content.get("resets", True))]
    with _blaming(document, "episodes"):
        episodes = whole_number("episodes", content.get("episodes", 100), 1)
    with _blaming(document, "scenarios"):
        names = _axis("scenarios", content["scenarios"])
    env_axes = _axes(document, "env", content.get("env", {}), ENV_OPTIONS)
    env_axes |= {
        one_of("env option", k, ENV_OPTIONS): [value] for k, value in env_overrides.items()
    }
    with _blaming(document, "learners"):
        learners = {name: _spec(document, name) for name in _axis("learners", content["learners"])}
    learner_axes = _learner_axes(document, content, learners)
    for name, spec in learner_specs(learners, overrides).items():
        learner_axes[name] |= {key: [value] for key, value in spec.options.items()}
    variant_count = sum(map(_size, learner_axes.values()))
    size = len(names) * _size(env_axes) * variant_count * len(budgets) * len(modes) * len(seeds)
    if size > MAX_RUNS:
        raise ValueError(f"{path}: the grid has {size:,} runs, and the limit is {MAX_RUNS:,}")

    checked = {name: _covering(axes) for name, axes in learner_axes.items()}
    for learner, points in checked.items():
        for options in points:
            with _blaming(document, "options", *options):
                learners[learner].with_options(options).build()

    plant = _section(document, "plant", content.get("plant", {}))
    plant = document.table(plant, ("dt", "keys", "continuous", "outputs"))
    sites = list(_sites(document, names, env_axes, plant))
    refusals = []
    for site in sites:
        envs = _checked_envs(document, site, episodes)
        for learner, points in checked.items():
            pairs = _some_pairs(envs, points, _MOST_PLANS // (len(sites) * len(learners)))
            for (settings, options), resets in itertools.product(pairs, modes):
                spec = learners[learner].with_options(options)
                try:
                    plan(spec, LQRNetworkEnv(settings), seeds[:1], budgets[0], resets=resets)
                except ValueError as error:
                    if isinstance(error, BadValue) and error.name == "initial_gain":
                        where = document.where(error.name)
                        raise ValueError(f"{where}: on {site.name}, {error}") from None
                    refusals.append(f"{site.name}: {error}")

    runs = [
        (learner, options, steps, episodes, seed, learners[learner].source, resets)
        for resets in modes
        for learner, axes in learner_axes.items()
        for options, steps, seed in itertools.product(_points(axes), budgets, seeds)
    ]
    jobs = []
    for site in sites:
        for env in _points(site.axes):
            scenario, hashed = site.sized[env.get("n_agents")]
            jobs += [Job(site.name, scenario, hashed, env, *run) for run in runs]
    return Grid(jobs, list(dict.fromkeys(refusals)))


@contextmanager
def _blaming(document: Document, section: str, *keys: str) -> Iterator[None]:
    """Place an error at the key that it names, or else at its section."""
    try:
        yield
    except ValueError as error:
        key = error.name if isinstance(error, BadValue) and error.name in keys else section
        raise ValueError(f"{document.where(key)}: {error}") from None


def _depth(value: object) -> int:
    return 1 + max(map(_depth, value), default=0) if isinstance(value, list) else 0


def _is_axis(name: str, value: Any) -> bool:
    if name == "one_way" and isinstance(value, list):
        # Its single value lists links, each a pair or "0->1". An axis lists such lists.
        settings = [item for item in value if isinstance(item, list)]
        return any(not item or _depth(item) > 1 or "->" in str(item[0]) for item in settings)
    return _depth(value) > _NESTING.get(name, 0) or _depth(value) == 1


def _axis(name: str, value: Any) -> list[Any]:
    values = value if _is_axis(name, value) else [value]
    if not values:
        raise BadValue.of(name, "is an empty list, which leaves nothing to run")
    if len({repr(item) for item in values}) < len(values):
        raise BadValue.of(name, "lists a value twice")
    return values


def _section(document: Document, name: str, table: object) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ValueError(f"{document.where(name)}: {name} must be a table of options")
    return table


def _axes(document: Document, section: str, table: object, known: Iterable[str]) -> Axes:
    entries = document.table(_section(document, section, table), known)
    with _blaming(document, section, *entries):
        axes = {name: _axis(name, value) for name, value in entries.items()}
        if "initial_gain" in axes:
            axes["initial_gain"] = [
                read_gain(v, document.path.parent) for v in axes["initial_gain"]
            ]
        return axes


def _size(axes: Axes) -> int:
    return math.prod(map(len, axes.values()))


def _points(axes: Axes) -> list[dict[str, Any]]:
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _covering(axes: Axes) -> list[dict[str, Any]]:
    """Return the points to check: all, or else each value beside the first of every other axis.

    Two values that do not go together, such as a far start and a tight limit, are most likely
    extremes. So the ends of any two axes are tried together as well.
    """
    if _size(axes) <= _MOST_POINTS:
        return _points(axes)
    first = {key: values[0] for key, values in axes.items()}
    points = [first | {key: value} for key, values in axes.items() for value in values[1:]]
    ends = ({a: axes[a][-1], b: axes[b][-1]} for a, b in itertools.combinations(axes, 2))
    return [first, *points, *(first | both for both in ends)]


def _some_pairs(
    envs: list[Settings], variants: list[dict[str, Any]], most: int
) -> Iterator[tuple[Settings, dict[str, Any]]]:
    """Yield all pairs, or else `most` that are spread evenly from the first to the last."""
    if len(envs) * len(variants) <= most:
        yield from itertools.product(envs, variants)
        return
    for share in np.linspace(0, 1, max(most, 2)):
        yield envs[round(share * (len(envs) - 1))], variants[round(share * (len(variants) - 1))]


def _spec(document: Document, name: object) -> LearnerSpec:
    """A user's file is looked for beside the sweep's."""
    if not isinstance(name, str):
        raise ValueError(f"{name!r} is not a learner's name")
    return learner_spec(Source.read(name, document.path.parent) if ":" in name else name)


def _learner_axes(
    document: Document, content: dict[str, Any], learners: dict[str, LearnerSpec]
) -> dict[str, Axes]:
    """[options] goes to every learner that takes it, and [options.NAME] to that one."""
    table = _section(document, "options", content.get("options", {}))
    own = {key: value for key, value in table.items() if isinstance(value, dict)}
    shared = {key: value for key, value in table.items() if key not in own}
    known = {option for learner in learners.values() for option in learner.accepted(shared)}
    common = _axes(document, "options", shared, sorted(known))
    axes = {
        name: {key: values for key, values in common.items() if key in spec.accepted(common)}
        for name, spec in learners.items()
    }
    for name, options in document.table(own, learners).items():
        axes[name] |= _axes(document, name, options, learners[name].accepted(options))
    return axes


def _sites(
    document: Document, names: list[Any], axes: Axes, plant: dict[str, Any]
) -> Iterator[_Site]:
    """Build each network once. `n_agents` goes to the scenarios that come in sizes, if any do."""
    any_sized = any(isinstance(name, str) and comes_in_sizes(name) for name in names)
    for name in names:
        if not isinstance(name, str):
            raise ValueError(f"{document.where('scenarios')}: {name!r} is not a name or a file")
        source, reading = (document.path.parent / name, plant) if Path(name).suffix else (name, {})
        skipped = "n_agents" if any_sized and not comes_in_sizes(name) else None
        site = _Site(name, {key: values for key, values in axes.items() if key != skipped}, {})
        for size in site.axes.get("n_agents", [None]):
            with _blaming(document, "scenarios", *site.axes):
                scenario = find_scenario(source, size, **reading)
            site.sized[size] = scenario, digest(scenario)
        yield site


def _checked_envs(document: Document, site: _Site, episodes: int) -> list[Settings]:
    envs = []
    for options in _covering(site.axes):
        with _blaming(document, "scenarios", *options):
            scenario, _ = site.sized[options.get("n_agents")]
            envs.append(resolve_settings(scenario, cast(EnvOptions, options)))
    with _blaming(document, "episodes"):
        episode_seeds(max(envs, key=lambda settings: settings.max_cycles), episodes, 0)
    return envs
