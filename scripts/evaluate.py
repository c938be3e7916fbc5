"""`lqrnet evaluate`: the score of a saved result."""

import dataclasses

from lqrnet.scoring import evaluation
from lqrnet.scoring.intervals import NO_INTERVAL
from lqrnet.scripts import options
from lqrnet.scripts.console import print_json, print_table, run_commands
from lqrnet.scripts.saved import saved_result

_LABELS = {
    "learner": "learner",
    "ratio": "cost over the optimum",
    "interval": "its 95% interval",
    "floor": "floor",
    "gap": "gap",
    "long_run_gap": "gap in the long run",
    "stable": "stabilises the plant",
    "local": "acts locally",
    "diverged": "share of episodes that blew up",
    "traffic": "floats per link and step",
    "bits": "bits per link and step",
    "episodes": "episodes",
}


@options.with_env_flags
def evaluate(
    file: options.ResultFile,
    scenario: options.OtherScenario = None,
    episodes: options.Episodes = None,
    seed: options.EpisodeSeed = 0,
    flags: options.EnvFlags = options.NO_FLAGS,
    as_json: options.AsJson = False,
    agent: options.AgentClass = None,
) -> None:
    """Score a saved result, on the env that it was trained on unless flags change that."""
    result = saved_result(file, agent)
    env = flags.env_of_result(result, scenario)
    score = evaluation.evaluate(result.policy, env, episodes, seed)
    facts = {"learner": result.learner, **dataclasses.asdict(score)}
    if as_json:
        origin = {"release": result.release, "learner_options": result.learner_options}
        print_json(facts | origin | {"env_options": env.settings.options()})
        return
    facts["interval"] = (
        None if score.interval == NO_INTERVAL else "{:.5g} to {:.5g}".format(*score.interval)
    )
    rows = ([label, facts[key]] for key, label in _LABELS.items())
    print_table(["", ""], rows, "\n".join(score.remarks))
    for warning in score.warnings:
        print(f"warning: {warning}")


if __name__ == "__main__":
    run_commands(evaluate)
