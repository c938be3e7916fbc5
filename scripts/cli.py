"""The `lqrnet` command."""

from lqrnet.scripts.bandwidth import bandwidth
from lqrnet.scripts.benchmark import benchmark
from lqrnet.scripts.compare import compare
from lqrnet.scripts.console import run_commands
from lqrnet.scripts.design import design
from lqrnet.scripts.evaluate import evaluate
from lqrnet.scripts.export import export
from lqrnet.scripts.fit import fit
from lqrnet.scripts.inspect_network import inspect
from lqrnet.scripts.leaderboard import leaderboard
from lqrnet.scripts.reproduce import reproduce
from lqrnet.scripts.scenarios import scenarios
from lqrnet.scripts.sweep import sweep
from lqrnet.scripts.train import train
from lqrnet.scripts.watch import watch


def main() -> None:
    run_commands(
        *(compare, bandwidth, train, fit, design, export, evaluate, watch),
        *(reproduce, scenarios, inspect, benchmark, leaderboard, sweep),
    )


if __name__ == "__main__":
    main()
