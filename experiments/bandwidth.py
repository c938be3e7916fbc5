"""Cost against the bits that links carry: a comparison under each of several limits."""

import math
import operator
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from pettingzoo import ParallelEnv

from lqrnet.envs import LQRNetworkEnv, make_lqr_network
from lqrnet.envs.layers import describe_env
from lqrnet.envs.parallel import base_env
from lqrnet.envs.scenarios import Scenario, ScenarioLike
from lqrnet.envs.settings import resolve_settings
from lqrnet.envs.viewed import ViewWrapper
from lqrnet.envs.views.view import PLAIN
from lqrnet.exact.floor import BITS_IGNORED
from lqrnet.experiments import plots
from lqrnet.experiments.comparison import Comparison, refused_row, summary_row
from lqrnet.experiments.designs import design_score
from lqrnet.experiments.destination import Destination
from lqrnet.experiments.runs import AddBar, Row, cautions, no_bar, reason_of, remarks
from lqrnet.experiments.tables import csv_text
from lqrnet.files.atomic import write_atomically
from lqrnet.learners.specs import Learners, LearnerSpec, Options, learner_specs
from lqrnet.links.options import checked_bits
from lqrnet.scoring.episodes import episode_seeds
from lqrnet.scoring.evaluation import reference_scores
from lqrnet.scoring.measures import why_unscored
from lqrnet.scoring.preparing import prepare
from lqrnet.support.checks import whole_number

DEFAULT_LEARNERS = ("team-model", "st-q", "dqp")
DEFAULT_BITS = (16, 32, 64, 96, 192)
DESIGN = "design"
_NO_DESIGN = "there is no quick design for this env, or it blows up. `lqrnet design` says more"
_BYPASSES = "sees past the links"
_CSV_COLUMNS = (
    *("learner", "link_bits", "policy_bits", "cost_ratio", "lowest_ratio", "highest_ratio"),
    *("hops", "floor", "gap", "worst_gap", "trouble", "refused"),
)
#: A run sets the figure's scale only if it costs at most this many times as much as the best.
_WIDEST_SCALE = 10
_MARKERS = "osDvPph*"


def bandwidth(
    learners: Learners = DEFAULT_LEARNERS,
    env: ParallelEnv | ScenarioLike = "paper",
    bits: Iterable[float] = DEFAULT_BITS,
    seeds: int | Iterable[int] = 5,
    steps: int | None = None,
    *,
    episodes: int | None = None,
    options: Options | None = None,
    out: str | os.PathLike[str] | None = None,
) -> list[Row]:
    """Run `compare` with each of `bits` in place of the env's `link_bits`, and score `design` too.

    Return its rows, each with its "link_bits", the "hops" a step that its floor is for, and the
    "lowest_ratio" and "highest_ratio" of its runs. "policy_bits" is what the policy really sent.
    """
    env = env if isinstance(env, ParallelEnv) else make_lqr_network(env)
    destination = None if out is None else Destination.prepare(out, "bandwidth", None)
    study = Bandwidth(learner_specs(learners, options or {}), env, bits, seeds, steps, episodes)
    if destination:
        study.save(destination.figure())
    return study.rows


class Bandwidth:
    """Trains on construction. If no learner runs under any limit, that is an error.

    Attributes:
        rows: For each learner and then `design`, one for each limit, from the narrowest.
        idle_ratio: The cost ratio of doing nothing.
    """

    def __init__(
        self,
        specs: Mapping[str, LearnerSpec],
        env: ParallelEnv,
        bits: Iterable[float],
        seeds: int | Iterable[int],
        steps: int | None,
        episodes: int | None,
        add_bar: AddBar = no_bar,
    ) -> None:
        # Whatever no limit can be blamed for is an error, and comes before any training.
        self._settings, self._view = describe_env(env)
        self._steps = None if steps is None else whole_number("steps", steps, low=1)
        seeds = seeds if isinstance(seeds, Iterable) else range(whole_number("seeds", seeds, 1))
        self._seeds = seeds if isinstance(seeds, range) else list(seeds)
        self._episodes, self._add_bar, limits = episodes, add_bar, _checked_limits(bits)
        episode_seeds(self._settings, episodes, 0)
        if unscored := why_unscored(base_env(env)):
            raise ValueError(unscored)
        if DESIGN in specs:
            raise ValueError(f"{DESIGN} is always shown, so a learner needs another label")
        for spec in specs.values():
            spec.build()

        self.rows = [self._row(name, spec, at) for name, spec in specs.items() for at in limits]
        if not any(row["runs"] for row in self.rows):
            raise ValueError("\n".join(self._refusals()))
        progress = add_bar(DESIGN)
        for done, limit in enumerate(limits, 1):
            self.rows.append(self._row(DESIGN, None, limit))
            progress(done, len(limits))
        self.idle_ratio = reference_scores(base_env(env), episodes)["zero"].ratio

    def _row(self, name: str, spec: LearnerSpec | None, limit: float) -> Row:
        try:
            env = self._env_under(limit)
            row = self._trained(name, spec, env, limit) if spec else self._designed(env)
        except ValueError as error:  # a refusal, or an agent's packet that is too large
            row = refused_row(name, reason_of(error)) | {"hops": None}
        ratios = [run["cost_ratio"] for run in row["runs"] if run["cost_ratio"] is not None]
        troubles = cautions(row["runs"]) + [_BYPASSES] * (row["hops"] == math.inf)
        return row | {
            "link_bits": limit,
            "lowest_ratio": min(ratios, default=None),
            "highest_ratio": max(ratios, default=None),
            "trouble": "; ".join(troubles),
        }

    def _env_under(self, limit: float) -> LQRNetworkEnv:
        settings, options = self._settings, self._settings.options()
        options["link_bits"] = limit
        scenario = Scenario(settings.network, initial_gain=settings.initial_gain)
        return LQRNetworkEnv(resolve_settings(scenario, options))

    def _trained(self, name: str, spec: LearnerSpec, bare: LQRNetworkEnv, limit: float) -> Row:
        env = bare if self._view == PLAIN else ViewWrapper(bare, self._view)
        comparison = Comparison(
            {name: spec},
            env,
            self._seeds,
            self._steps,
            self._episodes,
            lambda label: self._add_bar(f"{label}, {limit:,} bits"),
        )
        (row,) = comparison.rows(curves=False)
        policies = (result.policy for result in comparison.results[name] if result.history)
        with spec.in_use():
            return row | {"hops": next((prepare(one, bare).hops for one in policies), None)}

    def _designed(self, env: LQRNetworkEnv) -> Row:
        if (score := design_score(env.settings, self._episodes)) is None:
            raise ValueError(_NO_DESIGN)
        run = {
            "cost_ratio": score.ratio,
            "floor": score.floor,
            "gap": score.gap,
            "below_floor": score.below_floor,
            "policy_bits": score.bits,
        }
        return summary_row(DESIGN, [run]) | {"hops": 1}

    def notes(self) -> list[str]:
        """Return what the table cannot hold. What several rows share is said once."""
        limits: defaultdict[str, list[float]] = defaultdict(list)
        for row in (row for row in self.rows if row["learner"] != DESIGN):
            runs = [
                run | {"warnings": [w for w in run.get("warnings", ()) if w != BITS_IGNORED]}
                for run in row["runs"]
            ]
            for remark in remarks(row["learner"], runs):
                limits[remark].append(row["link_bits"])
        has_floor = any(row["floor"] and row["link_bits"] < math.inf for row in self.rows)
        return [
            *[BITS_IGNORED] * has_floor,
            *(f"At {_listed(some)} bits, {remark}" for remark, some in limits.items()),
            *self._refusals(),
        ]

    def _refusals(self) -> Iterator[str]:
        """Give the reason under the widest limit, since the narrower ones mostly repeat it."""
        names: defaultdict[tuple[str, float, str], list[str]] = defaultdict(list)
        for name, rows in _by_learner(row for row in self.rows if "refused" in row).items():
            limits = [row["link_bits"] for row in rows]
            names[_listed(limits), limits[-1], rows[-1]["refused"]].append(name)
        for (listed, widest, reason), some in names.items():
            yield f"No point for {', '.join(some)} at {listed} bits. At {widest:,}: {reason}"

    def save(self, path: Path) -> None:
        """Write the figure, and the rows beside it as CSV."""
        plots.save_figure(self.figure(), path, curves=False)
        cells = ([row.get(key) for key in _CSV_COLUMNS] for row in self.rows)
        write_atomically(path.with_suffix(".csv"), csv_text(_CSV_COLUMNS, cells))

    def figure(self) -> "plots.Figure":
        figure, ((axes,),) = plots.panels(1, 1)
        figure.set_size_inches(7.2, 5.2)
        scored = [row for row in self.rows if row["cost_ratio"] is not None]
        floors = {row["hops"]: row["floor"] for row in scored if row["floor"]}
        bottom, top = _cost_range(scored, floors.values())
        # Doing nothing may take up to half of the height.
        shows_idle = self.idle_ratio <= top * top / bottom
        if shows_idle:
            bottom, top = min(bottom, self.idle_ratio), max(top, self.idle_ratio)
        margin = (top / bottom) ** 0.08
        sent = [row["policy_bits"] for row in scored if row["policy_bits"]] or [1.0]
        axes.set(
            xscale="log",
            yscale="log",
            xlim=(min(sent) / 1.4, max(sent) * 1.4),
            ylim=(bottom / margin, top * margin),
            xlabel="bits that the policy sent, per link and step",
            ylabel="cost over the optimum",
        )

        colors = plots.colors(row["learner"] for row in self.rows)
        for k, (name, rows) in enumerate(_by_learner(scored).items()):
            marker = _MARKERS[k % len(_MARKERS)]
            plots.draw_spreads(axes, _points(rows), name, _marks(rows), colors[name], marker)
        plots.draw_floors(axes, floors)
        if shows_idle:
            plots.draw_reference(axes, "doing nothing", self.idle_ratio)
        plots.write_below(axes, self._captions(shows_idle), width=105)
        return figure

    def _captions(self, shows_idle: bool) -> Iterator[str]:
        if (seeds := len(self._seeds)) > 1:
            yield f"Points are medians of {seeds} seeds. Bars and bands span the best to the worst."
        limits = sorted({row["link_bits"] for row in self.rows})
        yield f"Links were limited to {_listed(limits)} bits. A floor ignores the limit."
        if any(row["gap"] and row["gap"] < 1 and not row["marks"] for row in self.rows):
            yield "By the luck of the episodes, a point can lie just below its floor."
        if not shows_idle:
            yield f"Doing nothing costs {self.idle_ratio:.3g} times the optimum, above this scale."
        unscored = _by_learner(row for row in self.rows if row["cost_ratio"] is None)
        for name, rows in unscored.items():
            yield f"No point for {name} at {_listed(row['link_bits'] for row in rows)} bits."


def _checked_limits(bits: Iterable[float]) -> list[float]:
    if isinstance(bits, str) or not isinstance(bits, Iterable):
        raise ValueError(f"bits must be a list of limits, such as [32, 96], got {bits!r}")
    if not (limits := sorted({checked_bits(limit) or math.inf for limit in bits})):
        raise ValueError("bits must not be empty")
    return limits


def _listed(limits: Iterable[float]) -> str:
    *rest, last = (f"{limit:.0f}" for limit in limits)
    return f"{', '.join(rest)} and {last}" if rest else last


def _by_learner(rows: Iterable[Row]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row["learner"], []).append(row)
    return groups


def _cost_range(rows: Sequence[Row], floors: Iterable[float]) -> tuple[float, float]:
    """Return the ratios that the figure must hold. Runs that went wrong count only if all did."""
    runs = [run for row in rows for run in row["runs"] if run["cost_ratio"] is not None]
    sound = [run for run in runs if not plots.went_wrong(run)] or runs
    ratios = [run["cost_ratio"] for run in sound if run["cost_ratio"] < math.inf] or [1.0]
    held = [*floors, *(ratio for ratio in ratios if ratio <= _WIDEST_SCALE * min(ratios))]
    bottom = min([*held, *(row["lowest_ratio"] for row in rows)])
    return bottom, max(*held, 1.01 * bottom)


def _points(rows: Sequence[Row]) -> list[plots.Spread]:
    """A policy that ignores the limit gives the same point under each, which is drawn once."""
    figures = operator.itemgetter("policy_bits", "cost_ratio", "lowest_ratio", "highest_ratio")
    return sorted({plots.Spread._make([*figures(row), bool(row["troubles"])]) for row in rows})


def _marks(rows: Sequence[Row]) -> list[str]:
    marks = list(dict.fromkeys(mark for row in rows for mark in row["marks"]))
    is_design, bypasses = rows[0]["learner"] == DESIGN, rows[0]["hops"] == math.inf
    return marks + ["knows the plant"] * is_design + [_BYPASSES] * bypasses
