"""`lqrnet evaluate`: the score of a saved result."""

import dataclasses

from lqrnet.experiments.tables import json_text
from lqrnet.learners import load_result
from lqrnet.scoring import evaluation
from lqrnet.scoring.measures import floor_remark
from lqrnet.scoring.stability import stabilities
from lqrnet.scripts import options, plant_options
from lqrnet.scripts.console import print_table, run_commands

_LABELS = {
    "learner": "learner",
    "ratio": "cost over the optimum",
    "interval": "its 95% interval",
    "floor": "floor",
    "gap": "gap",
    "stable": "stabilises the plant",
    "local": "acts locally",
    "diverged": "share of episodes that blew up",
    "traffic": "floats per link and step",
    "bits": "bits per link and step",
    "episodes": "episodes",
}


def evaluate(
    file: options.ResultFile,
    scenario: options.OtherScenario = None,
    episodes: options.Episodes = None,
    seed: options.EpisodeSeed = 0,
    n_agents: options.Agents = None,
    noise_std: options.Noise = None,
    link_delay: options.Delay = None,
    link_loss: options.Loss = None,
    env_options: options.EnvOptions = None,
    as_json: options.AsJson = False,
    dt: plant_options.Step = None,
    keys: plant_options.Keys = None,
    continuous: plant_options.Continuous = None,
) -> None:
    """Score a saved result, on the env that it was trained on unless flags change that."""
    result = load_result(file)
    given = options.env_options_from(env_options, n_agents, noise_std, link_delay, link_loss)
    env = options.env_of_result(result, scenario, given, dt, keys, continuous)
    score = evaluation.evaluate(result.policy, env, episodes, seed)
    (stable,) = stabilities([result.policy], env.settings)
    facts = {"learner": result.learner, **dataclasses.asdict(score), "stable": stable}
    if as_json:
        origin = {"release": result.release, "learner_options": result.learner_options}
        print(json_text(facts | origin | {"env_options": env.settings.options()}), end="")
        return
    facts["interval"] = "{:.5g} to {:.5g}".format(*score.interval)
    rows = ([label, facts[key]] for key, label in _LABELS.items())
    print_table(["", ""], rows, floor_remark(env.settings, score.floor))
    for warning in score.warnings:
        print(f"warning: {warning}")


if __name__ == "__main__":
    run_commands(evaluate)
