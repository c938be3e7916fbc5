"""Counting the steps that compiled code takes, for the benchmark's budget."""

import threading

import jax
from jax import Array

from lqrnet.envs import auditing
from lqrnet.envs.settings import Settings
from lqrnet.support import audit

# JAX runs ahead of Python, and calls back from threads of its own.
audit.settlers.append(jax.effects_barrier)
_one_at_a_time = threading.Lock()


def count_step(settings: Settings, outcome: Array, copies: int = 1) -> None:
    """Have the code that is being traced tell the audits of a step, each time that it runs.

    Under `vmap` that takes one call for all copies.

    Args:
        outcome: Of the step. It ties the count to the loops and maps that the step is in.
    """

    def tell(_: Array) -> None:
        with _one_at_a_time:
            auditing.note_steps(settings, copies)

    @jax.custom_batching.custom_vmap
    def count(total: Array) -> tuple[()]:
        jax.debug.callback(tell, total)
        return ()

    @count.def_vmap
    def count_all(size: int, _: object, totals: Array) -> tuple[tuple[()], tuple[()]]:
        count_step(settings, totals, copies * size)
        return (), ()

    count(jax.lax.stop_gradient(outcome).sum())
