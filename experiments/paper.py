"""The experiments of Wang, Lin, Jafarkhani and Zhang (2020)."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lqrnet.envs import make_lqr_network
from lqrnet.exact.floor import cost_floor
from lqrnet.exact.optimum import nash_gain, optimal_cost, optimal_gain
from lqrnet.exact.stationary import stationary_cost
from lqrnet.experiments import plots
from lqrnet.experiments.destination import Destination
from lqrnet.experiments.runs import AddBar, Row, no_bar
from lqrnet.learners import LinearPolicy, train_many
from lqrnet.network import Network
from lqrnet.scoring.aggregates import median
from lqrnet.scoring.recording import record
from lqrnet.support.arrays import Floats
from lqrnet.support.checks import whole_number
from lqrnet.wrappers import ViewSpec

_PAPERS = ("ST-Q", "DQG", "DQP")
_STEP_SIZES = (0.001, 0.005, 0.1, 0.5)
_N_VALUES = (50, 100, 200, 500, 1000, 2000)
_MORE_ROUNDS = {f"ST-Q, {k} rounds": ("st-q", {"mixing_rounds": k}) for k in (5, 20)}
_RUNS: dict[str, tuple[str, dict[str, Any]]] = {
    **{name: (name.lower(), {}) for name in _PAPERS},
    **_MORE_ROUNDS,
    **{f"α = {alpha}": ("st-q", {"step_size": alpha}) for alpha in _STEP_SIZES},
    "no decay": ("st-q", {"decay": 1.0}),
    **{f"N = {N}": ("st-q", {"evaluation_steps": N}) for N in _N_VALUES},
    # They choose their own evaluations, so they get the same steps, and no curve by iteration.
    **{f"{name}, safeguarded": (f"{name.lower()}-safeguarded", {}) for name in _PAPERS},
}


class _Runs(NamedTuple):
    gains: Floats  # (seeds, iterations + 1, inputs, states); a diverged run holds its last gain
    reached: int  # the last iteration of any run
    diverged: int
    unstable: int
    cost_ratio: float | None
    gap: float | None


def reproduce(
    seeds: int = 5, iterations: int = 50, *, out: str | os.PathLike[str] | None = None
) -> list[Row]:
    """Run the paper's experiments, from its fixed start and without noise. `out` draws them."""
    destination = None if out is None else Destination.prepare(out, "", None)
    return run_experiments(seeds, iterations, destination)[0]


def run_experiments(
    seeds: int, iterations: int, destination: Destination | None, add_bar: AddBar = no_bar
) -> tuple[list[Row], list[Path]]:
    """Return a row per experiment, and the figures' files."""
    seeds, iterations = whole_number("seeds", seeds, 1), whole_number("iterations", iterations, 1)
    runs, advance = {}, add_bar("experiments")
    for label, (learner, given) in _RUNS.items():
        runs[label] = _run(learner, given, seeds, iterations)
        advance(len(runs), len(_RUNS))

    net = make_lqr_network("paper").network
    references = {
        "optimal": optimal_gain(net),
        "nash": nash_gain(net),
        "dqg": runs["DQG"].gains[:, -1],
    }
    rows = [
        {
            "experiment": label,
            **{
                f"distance_to_{name}": median(_norms(run.gains[:, -1] - gain))
                for name, gain in references.items()
            },
            "cost_ratio": run.cost_ratio,
            "gap": run.gap,
            "diverged": run.diverged,
            "unstable": run.unstable,
        }
        for label, run in runs.items()
    ]
    return rows, _write_figures(runs, net, destination) if destination else []


def _write_figures(runs: dict[str, _Runs], net: Network, destination: Destination) -> list[Path]:
    figures = {
        "convergence": _sweep_figure(runs, net, [*_PAPERS, *_MORE_ROUNDS]),
        "agents": _agents_figure(runs, net, ["DQG", "ST-Q"]),
        "step-size": _agents_figure(runs, net, [f"α = {alpha}" for alpha in _STEP_SIZES]),
        "excitation": _sweep_figure(runs, net, ["ST-Q", "no decay"]),
        "evaluation-length": _sweep_figure(runs, net, [f"N = {N}" for N in _N_VALUES]),
        "tracking": _tracking_figure(runs, net),
    }
    prefix = f"{destination.stem}-" * destination.named
    paths = [destination.folder / f"{prefix}{name}.{destination.format}" for name in figures]
    for figure, path in zip(figures.values(), paths, strict=True):
        plots.save_figure(figure, path)
    return paths


def _run(learner: str, given: dict[str, Any], seeds: int, iterations: int) -> _Runs:
    steps = iterations * given.get("evaluation_steps", 1000)
    env = make_lqr_network(
        "paper",
        max_cycles=steps,
        noise_std=0,
        init_mean=0.01,
        init_std=0,
        action_limit=1e6,
        state_limit=1e3,
        dtype=np.float64,
    )
    results = train_many(learner, env, range(seeds), steps, **given)
    view, net = results[0].policy.view, env.network
    assert isinstance(view, ViewSpec)
    costs = [stationary_cost(net, r.gain, view.kind, mixing_rounds=view.rounds) for r in results]
    gains = [
        [r.history[min(k, len(r.history) - 1)].gain for k in range(iterations)] + [r.gain]
        for r in results
    ]
    return _Runs(
        np.array(gains),
        max(len(result.history) for result in results) - 1,
        sum(result.status == "diverged" for result in results),
        sum(result.stable is False for result in results),
        median(cost / optimal_cost(net) for cost in costs),
        median(np.divide(costs, cost_floor(net, view.hops))),
    )


def _norms(differences: Floats) -> Floats:
    return np.linalg.norm(differences, axis=(-2, -1))


def _draw(axes: "plots.Axes", run: _Runs, differences: Floats, label: str, color: str) -> None:
    """Draw from the first improvement on, and end a curve whose runs all diverged with a cross."""
    shown = np.arange(min(run.reached, 1), run.reached + 1)
    cross = {"marker": "X", "markevery": [-1], "markersize": 8}
    style = cross if run.diverged == len(run.gains) else {}
    plots.draw_band(axes, shown, list(_norms(differences).T[shown]), label, color=color, **style)
    axes.set(xlabel="policy iteration", xlim=(-1, differences.shape[1]))


def _labelled(label: str, run: _Runs) -> str:
    counts = {"diverged": run.diverged, "unstable": run.unstable * (run.unstable > run.diverged)}
    notes = [f"{count} of {len(run.gains)} {word}" for word, count in counts.items() if count]
    return plots.with_notes(label, notes)


def _sweep_figure(runs: dict[str, _Runs], net: Network, labels: list[str]) -> "plots.Figure":
    figure, ((left, right),) = plots.panels(1, 2)
    for k, label in enumerate(labels):
        gains, name = runs[label].gains, _labelled(label, runs[label])
        _draw(left, runs[label], gains - optimal_gain(net), name, color=f"C{k}")
        if label != "DQG":
            _draw(right, runs[label], gains - runs["DQG"].gains, name, color=f"C{k}")
    plots.draw_reference(left, "Nash gain", float(_norms(nash_gain(net) - optimal_gain(net))))
    left.set_title("distance to K*")
    right.set_title("distance to DQG's gain")
    return figure


def _agents_figure(runs: dict[str, _Runs], net: Network, labels: list[str]) -> "plots.Figure":
    figure, grid = plots.panels(len(labels) // 2, 2, sharey="row")
    for axes, label in zip(grid.flat, labels, strict=True):
        errors = runs[label].gains - optimal_gain(net)
        _draw(axes, runs[label], errors, "whole gain", color="black")
        for agent in range(net.n_agents):
            own = errors[:, :, net.inputs[agent]]
            _draw(axes, runs[label], own, f"agent {agent}", color=f"C{agent}")
        axes.set_title(_labelled(label, runs[label]))
    for axes in grid[:, 0]:
        axes.set_ylabel("distance to K*")
    return figure


def _tracking_figure(runs: dict[str, _Runs], net: Network) -> "plots.Figure":
    """Record ST-Q's last gains behind their trackers, from random starts."""
    figure, (pair,) = plots.panels(1, 2)
    for axes, noise, title in zip(pair, (0, 0.1), ("without noise", "with noise"), strict=True):
        env = make_lqr_network(max_cycles=40, noise_std=noise, dtype=np.float64)
        for k, label in enumerate(("ST-Q", *_MORE_ROUNDS)):
            view = ViewSpec("tracking", _RUNS[label][1].get("mixing_rounds", 1))
            gains = runs[label].gains[:, -1]
            policies = (LinearPolicy(K, net.states, net.inputs, view) for K in gains)
            played = (record(policy, env, seed) for seed, policy in enumerate(policies))
            episodes = [episode for episode in played if not episode.diverged]
            if not episodes:
                continue
            errors = np.transpose([_norms(e.observations - e.states[:, None]) for e in episodes])
            plots.draw_band(axes, range(41), list(errors / net.n_agents**0.5), label, color=f"C{k}")
            if k == 0:
                sizes = list(np.transpose([np.linalg.norm(e.states, axis=1) for e in episodes]))
                plots.draw_band(axes, range(41), sizes, "‖x‖ under ST-Q", color="black", ls=":")
        axes.set(title=title, xlabel="step", ylabel="tracking error ‖z − x‖, rms over agents")
    return figure
