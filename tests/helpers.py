import io
import json
import subprocess
import sys
import warnings
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import lqrnet
from lqrnet.scripts.cli import main
from lqrnet.support.arrays import dense

ROOT = Path(__file__).parents[1]
ONE_LINK_AT_A_TIME = [[(0, 1)], [(1, 2)], [(2, 3)]]
#: Options for six states and four inputs, as in `shuffled_network`.
PER_ENTRY = {
    "noise_std": [0, 0.1, 0.2, 0, 1, 0.01],
    "init_std": [1, 2, 0, 1, 1, 0.1],
    "state_limit": [20, 30, 40, 50, 60, 70],
    "action_limit": [0.1, 0.2, 0.3, 0.4],
}


def slow(*values):
    """A case of a parametrized test that is left to `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def quick_or_slow(cases, quick):
    assert set(quick) <= set(cases)
    return [case if case in quick else slow(case) for case in cases]


def chain(count):
    return [(i, i + 1) for i in range(count - 1)]


def mixed_network():
    """Three agents of different sizes on a path, with B not block diagonal."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(6, 6))
    A *= 0.6 / np.abs(np.linalg.eigvals(A)).max()
    B = 0.5 * rng.normal(size=(6, 4))
    return lqrnet.Network(A, B, state_dims=[1, 3, 2], action_dims=[2, 1, 1], comm=chain(3))


def shuffled_network():
    """The same plant with its entries interleaved, and no input for the middle agent."""
    net = mixed_network()
    owners = {"state_owners": [1, 0, 2, 1, 0, 1], "action_owners": [2, 0, 2, 0]}
    return lqrnet.Network(net.A, net.B, comm=chain(3), **owners)


def sensed_network():
    """The same plant with two noises, and interleaved outputs, of which agent 1 has none."""
    rng = np.random.default_rng(1)
    sensors = {"C": rng.normal(size=(3, 6)), "output_owners": [2, 0, 2]}
    return lqrnet.Network(**mixed_network().parts(), **sensors, G=rng.normal(size=(6, 2)))


def steerable(net):
    """Return `net` with inputs that drive their owner's slow states, so that learning pays soon."""
    B = np.zeros(net.B.shape)
    for agent in range(net.n_agents):
        states = np.flatnonzero(net.states.owner == agent)
        inputs = np.flatnonzero(net.inputs.owner == agent)
        B[np.resize(states, len(inputs)), inputs] = 2
    A = np.diag(np.where(B.any(axis=1), 0.95, 0.3)) + 0.1 * net.A
    owners = {"state_owners": net.states.owner, "action_owners": net.inputs.owner}
    return lqrnet.Network(A, B, comm=net.comm, **owners)


def exact_env(scenario="paper", **options):
    return lqrnet.make_lqr_network(scenario, **{"noise_std": 0, "dtype": np.float64, **options})


def idle(env):
    return {agent: np.zeros(env.action_space(agent).shape) for agent in env.possible_agents}


def lazy(seen):
    return dict.fromkeys(seen, 0.0)


def damp(seen):
    return {agent: -0.3 * row[:1] for agent, row in seen.items()}


def assert_it_learned(score, untrained, env):
    """Half must be gone of what the untrained policy, or doing nothing, pays above the optimum."""
    resting = lqrnet.evaluate(lambda seen: idle(env.unwrapped), env.unwrapped, episodes=20)
    assert 0 < score.ratio - 1 < 0.5 * (min(untrained.ratio, resting.ratio) - 1)


def relative_error(gain, network):
    best = lqrnet.optimal_gain(network)
    return np.linalg.norm(dense(gain) - best) / np.linalg.norm(best)


def assert_same_network(a, b):
    for (name, mine), theirs in zip(a.parts().items(), b.parts().values(), strict=True):
        np.testing.assert_array_equal(dense(mine), dense(theirs), err_msg=name)


def command(*arguments):
    return [sys.executable, "-m", "lqrnet.scripts.cli", *map(str, arguments)]


def _show_warning(message, category, filename, lineno, file=None, line=None):
    sys.stderr.write(warnings.formatwarning(message, category, filename, lineno, line))


@contextmanager
def _as_a_process(argv, cwd):
    """Lend a program its own folder, arguments, warnings and output, and yield its record."""
    done = subprocess.CompletedProcess(argv, 0)
    with (
        chdir(cwd),
        mock.patch.object(sys, "argv", argv),
        mock.patch.object(sys, "excepthook", sys.excepthook),  # typer installs its own
        mock.patch.object(warnings, "formatwarning", warnings.formatwarning),
        warnings.catch_warnings(),
        redirect_stdout(io.StringIO()) as out,
        redirect_stderr(io.StringIO()) as err,
    ):
        warnings.showwarning = _show_warning
        warnings.simplefilter("ignore", DeprecationWarning)  # as outside pytest
        try:
            yield done
        except SystemExit as end:
            done.returncode = end.code or 0
    done.stdout, done.stderr = out.getvalue(), err.getvalue()


def run(*arguments, cwd):
    """Run `lqrnet` in this process. What would give a user a traceback is raised."""
    with _as_a_process(["lqrnet", *map(str, arguments)], cwd) as done:
        main()
    return done


def run_json(*arguments, cwd):
    done = run(*arguments, "--json", cwd=cwd)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout, parse_constant=lambda name: 1 / 0)


def run_example(name, *arguments, cwd):
    """Return the cost ratio that an example prints last."""
    script = [sys.executable, str(ROOT / "examples" / name), *map(str, arguments)]
    done = subprocess.run(script, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return float(done.stdout.rsplit("cost over the optimum: ", 1)[1].split()[0])
