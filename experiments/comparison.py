"""Training several learners on one env, and measuring them."""

import contextlib
import os
from collections.abc import Iterable, Mapping

from pettingzoo import ParallelEnv

from lqrnet.envs import make_lqr_network
from lqrnet.envs.parallel import base_env
from lqrnet.envs.scenarios import ScenarioLike
from lqrnet.exact.optimum import nash_gain, optimal_gain
from lqrnet.experiments import plots
from lqrnet.experiments.designs import design_score
from lqrnet.experiments.destination import Destination
from lqrnet.experiments.runs import (
    AddBar,
    Row,
    beyond_medians,
    learning_figures,
    learning_summary,
    no_bar,
    regret_curve,
    score_marks,
    scored_curve,
    spread_out,
    traffic_per_link,
    train_and_mark,
)
from lqrnet.learners import Result
from lqrnet.learners.specs import Learners, LearnerSpec, Options, learner_specs
from lqrnet.learners.training import checked_resets, plan
from lqrnet.scoring.aggregates import median
from lqrnet.scoring.episodes import episode_seeds
from lqrnet.scoring.measures import distance, why_unscored
from lqrnet.scoring.references import floor_ratio
from lqrnet.scoring.score import Score
from lqrnet.support.checks import whole_number

#: Programs rely on getting these rows, in this order.
DEFAULT_LEARNERS = ("st-q", "dqg", "dqp", "relay-q")
_MEDIANS = (
    "distance_to_optimal",
    "distance_to_nash",
    "cost_ratio",
    "floor",
    "gap",
    "samples",
    "traffic",
    "policy_bits",
)


def compare(
    learners: Learners = DEFAULT_LEARNERS,
    env: ParallelEnv | ScenarioLike = "paper",
    seeds: int | Iterable[int] = 5,
    steps: int | None = None,
    *,
    episodes: int | None = None,
    options: Options | None = None,
    out: str | os.PathLike[str] | None = None,
    resets: bool = True,
) -> list[Row]:
    """Train learners on one env. Return a row for each: medians over seeds, and its "runs".

    "worst_gap" is the highest gap of any run, "troubles" counts the runs that went wrong, and
    "marks" says if agents shared state, acted centrally or scored below the floor.
    A learner that refuses the env gets a row with no runs, and the reason under "refused".
    The keys that start with "learning_" hold the price of learning.

    Args:
        learners: Whatever `train` takes, as a list or as {label: learner}.
        env: An env, or anything that `make_lqr_network` takes.
        seeds: A count, or the seeds themselves.
        options: Each goes to the learners that take it.
        out: A folder or a figure's name, to draw the curves, and beside them the regret.
        resets: If False, each run is one unbroken trajectory.
    """
    env = env if isinstance(env, ParallelEnv) else make_lqr_network(env)
    destination = None if out is None else Destination.prepare(out, "compare", None)
    specs = learner_specs(learners, options or {})
    comparison = Comparison(specs, env, seeds, steps, episodes, resets=resets)
    rows = comparison.rows(curves=destination is not None)
    if destination and not comparison.unscored:
        plots.save_figure(comparison.figure(rows), destination.figure())
    if destination and (regrets := comparison.regret_figure(rows)):
        plots.save_figure(regrets, destination.figure("regret"))
    return rows + [refused_row(name, why) for name, why in comparison.refusals.items()]


def summary_row(name: str, runs: list[Row]) -> Row:
    medians = {key: median(run.get(key) for run in runs) for key in _MEDIANS}
    return {"learner": name, **medians, **beyond_medians(runs), "runs": runs} | learning_summary(
        runs
    )


def refused_row(name: str, reason: str) -> Row:
    return summary_row(name, []) | {"refused": reason}


class Comparison:
    """Trains on construction. If all learners refuse the env, that is an error."""

    def __init__(
        self,
        specs: Mapping[str, LearnerSpec],
        env: ParallelEnv,
        seeds: int | Iterable[int],
        steps: int | None,
        episodes: int | None,
        add_bar: AddBar = no_bar,
        *,
        resets: bool = True,
    ) -> None:
        self.resets = resets = checked_resets(resets)
        self.env, self.episodes = base_env(env), episodes
        seeds = seeds if isinstance(seeds, Iterable) else range(whole_number("seeds", seeds, 1))
        seeds = seeds if isinstance(seeds, range) else list(seeds)
        episode_seeds(self.env.settings, episodes, 0)  # refuses before the training, not after
        self._specs = specs
        self.refusals: dict[str, str] = {}
        for name, spec in specs.items():
            spec.build()  # a bad option is an error, not a refusal
            try:
                plan(spec, env, seeds, steps, resets=resets)
            except ValueError as error:
                self.refusals[name] = str(error)
        if len(self.refusals) == len(specs):
            raise ValueError("\n".join(dict.fromkeys(self.refusals.values())))
        self.results: dict[str, list[Result]] = {}
        self._marks: dict[str, list[str]] = {}
        for name in (name for name in specs if name not in self.refusals):
            trained = train_and_mark(specs[name], env, seeds, steps, add_bar(name), resets=resets)
            self.results[name], self._marks[name] = trained
        self.unscored = why_unscored(self.env)
        self._optimal = self._nash = None
        if self.env.network.reads_states:  # these gains act on states, and not on other readings
            with contextlib.suppress(ValueError):  # a reference that does not exist leaves a blank
                self._optimal = optimal_gain(self.env.network)
                self._nash = nash_gain(self.env.network)

    def rows(self, *, curves: bool) -> list[Row]:
        rows = []
        for name, results in self.results.items():
            with self._specs[name].in_use():
                runs = [self._run(result, self._marks[name], curves) for result in results]
            rows.append(summary_row(name, runs))
        return rows

    def design_score(self) -> Score | None:
        """Return the score of `design` at one hop a step, if it has a floor to stand beside."""
        score = None if self.unscored else design_score(self.env.settings, self.episodes)
        return score if score and score.floor else None

    def _run(self, result: Result, marks: list[str], with_curve: bool) -> Row:
        points = spread_out(result.history) if with_curve else result.history[-1:]
        curve = [] if self.unscored else scored_curve(points, self.env, self.episodes)
        for point, checkpoint in zip(curve, points, strict=False):
            point["distance_to_optimal"] = distance(checkpoint.gain, self._optimal)
        return {
            "seed": result.seed,
            "status": result.status if result.history else "failed",
            "stable": result.stable,
            "message": result.message,
            "routine": result.routine,
            **(curve[-1] if curve else {"cost_ratio": None}),
            "distance_to_optimal": distance(result.gain, self._optimal),
            "distance_to_nash": distance(result.gain, self._nash),
            "samples": result.steps,
            "traffic": traffic_per_link(result, self.env),
            "marks": marks + (score_marks(curve[-1]) if curve else []),
            **({"curve": curve} if with_curve else {}),
            **learning_figures(result.learning),
            **({"regret_curve": regret_curve(result.learning)} if with_curve else {}),
        }

    def regret_figure(self, rows: list[Row]) -> "plots.Figure | None":
        series = {
            row["learner"]: [
                run | {"regret_curve": regret_curve(result.learning)}
                for run, result in zip(row["runs"], self.results[row["learner"]], strict=True)
            ]
            for row in rows
        }
        return plots.regret_figure(series)

    def figure(self, rows: list[Row]) -> "plots.Figure":
        titles = {"cost_ratio": "cost over the optimum"}
        if self.env.network.reads_states:
            titles = {"distance_to_optimal": "absolute gain error, ‖K − K*‖"} | titles
        figure, (panels,) = plots.panels(1, len(titles))
        colors, right = plots.colors([row["learner"] for row in rows]), panels[-1]
        for axes, measure in zip(panels, titles, strict=True):
            for row in rows:
                plots.draw_runs(axes, row["runs"], measure, row["learner"], colors[row["learner"]])
        apart = distance(self._nash, self._optimal)
        if apart and apart > 1e-9:
            plots.draw_reference(panels[0], "Nash gain", apart)
        plots.draw_reference(right, "optimum", 1.0)
        if any(row["floor"] for row in rows) and (floor := floor_ratio(self.env.settings, 1)):
            plots.draw_reference(right, "floor at one hop a step", floor.cost)
        for axes, title in zip(panels, titles.values(), strict=True):
            axes.set(xscale="log", xlabel="plant steps", title=title)
        return figure
