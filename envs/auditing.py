"""An audit that also notices practice on any other task than the one that was handed over.

These are the same task: its copies and batches, any choice of the `FREE_OPTIONS`, and shorter
episodes. An entrant may also step a model of its own as it likes. Nothing shows where the numbers
in a matrix came from, so the line is drawn by who built the network, and when: it is a model if the
entrant's own code built it in this run, after it had taken samples of the task.
"""

from collections.abc import Iterator
from weakref import WeakSet

from lqrnet.envs.settings import FREE_OPTIONS, Settings
from lqrnet.support import audit

OTHER_PLANT, CHOSEN_STARTS = "the plant", "the starts"


class TaskAudit(audit.Audit):
    """An audit of all that is stepped, and not only of the task's plant.

    Attributes:
        differences: What was otherwise than in the task, in any env that was stepped: the names of
            options, `OTHER_PLANT` or `CHOSEN_STARTS`. It is empty after a fair training.
    """

    def __init__(self, task: Settings) -> None:
        super().__init__(task.network.fingerprint)
        self.differences: set[str] = set()
        self._task = task
        self._compared: WeakSet[Settings] = WeakSet()

    def compare(self, settings: Settings) -> None:
        if settings not in self._compared:
            self._compared.add(settings)
            self.differences.update(self._differences(settings))

    def _differences(self, settings: Settings) -> Iterator[str]:
        plant = settings.network.fingerprint
        if plant != self.fingerprint:
            if plant not in self.models:
                yield OTHER_PLANT
            return
        given, used = dict(self._task.options()), dict(settings.options())
        if settings.max_cycles < self._task.max_cycles:
            used["max_cycles"] = given["max_cycles"]
        for name in (used | given).keys() - FREE_OPTIONS:
            if _shortest(used.get(name)) != _shortest(given.get(name)):
                yield name


def _shortest(option: object) -> object:
    """Return a list of equal entries as that entry, which as an option means the same."""
    if isinstance(option, list) and option and option.count(option[0]) == len(option):
        return option[0]
    return option


def note_steps(settings: Settings, count: int) -> None:
    """Tell the audits of steps in an env."""
    for watcher in audit.active:
        if isinstance(watcher, TaskAudit):
            watcher.compare(settings)
    for watcher in audit.of(settings.network):
        watcher.steps += count


def note_chosen_start(settings: Settings) -> None:
    for watcher in audit.of(settings.network):
        if isinstance(watcher, TaskAudit):
            watcher.differences.add(CHOSEN_STARTS)
