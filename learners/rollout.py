"""Running a learner in the loop, and keeping what it reports."""

from collections.abc import Callable, Iterable

from lqrnet.envs.batch import BatchEnv
from lqrnet.envs.loop import transitions
from lqrnet.learners.protocol import BaseLearner, Routine, Task, Update
from lqrnet.learners.result import Checkpoint, Result

Progress = Callable[[int, int], None]
_STEPS_PER_REPORT = 100


def rollout(
    learner: BaseLearner, env: BatchEnv, task: Task, progress: Progress | None = None
) -> list[Result]:
    """Run a copy of `env` per seed until the learner ends each run or the budget is spent.

    An ended run's copy keeps stepping with the rest, but nothing more of it is recorded.
    """
    histories: list[list[Checkpoint]] = [[] for _ in task.seeds]
    results: dict[int, Result] = {}
    traffic = env.simulator.traffic

    def record(step: int, updates: Iterable[Update]) -> None:
        for run, policy, status, message in updates:
            if run in results:
                continue
            history, sent = histories[run], int(traffic[run])
            if policy is not None:
                history.append(Checkpoint(step, sent, policy))
            if status is not None:
                seed = task.seeds[run]
                results[run] = Result(learner.name, seed, status, message, step, sent, history)

    record(0, learner.start(task) or ())
    if learner.episode_steps:
        env.simulator.max_cycles = min(env.simulator.max_cycles, learner.episode_steps)
    first, lengths = env.reset(task.seeds), learner.episode_lengths
    steps = transitions(env, learner.act, first, training=True, episode_lengths=lengths)
    for step in range(1, task.steps + 1):
        if len(results) == task.runs:
            break
        if updates := learner.observe(next(steps)):
            record(step, updates)
        if progress and step % _STEPS_PER_REPORT == 0:
            progress(step, task.steps)

    spent = Routine(f"used its budget of {task.steps:,} steps")
    record(task.steps, (Update(run, None, "budget", spent) for run in range(task.runs)))
    if progress:
        progress(task.steps, task.steps)
    return [results[run] for run in range(task.runs)]
