"""How well the search suits an accelerator, counted by running its program on any device.

With JAXBETA_DATA set: ``python -m benchmarks.loops``.
"""

from functools import partial
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxbeta as jb
from jaxbeta.fitting.fit_batch import _fit
from jaxbeta.fitting.inputs.batch import Batch
from jaxbeta.fitting.source import Source
from jaxbeta.law import FAMILIES
from jaxbeta.runtime import queue
from jaxbeta.runtime.budget import ACCELERATOR


class Counts(NamedTuple):
    tests: int  # of a ``while`` loop, each of which the host must read
    batch_steps: int  # that all the slots take together, a screen counting as one
    row_steps: float  # that a mean row needs


def counted(family, x):
    """The counts and the fits, for as many rows as an accelerator has slots, or fewer."""
    loops, from_queue = [], queue._from_queue

    def counting(goes_on, step, width, steps_per_test, given, states):
        def tallied(given, state):
            return step(given, state[0]), state[1] + 1

        def tested(is_unfinished, steps, progress):
            def counted_steps(now):
                return steps(now[0]), now[1] + 1

            end, count = jax.lax.while_loop(
                lambda now: is_unfinished(now[0]), counted_steps, (progress, 0)
            )
            jax.debug.callback(lambda *loop: loops.append(loop), count, end.states[1].sum())
            return end

        tallies = np.zeros(goes_on(states).shape, int)
        with mock.patch.object(queue, "while_loop", tested):
            arguments = tallied, width, steps_per_test, given, (states, tallies)
            return from_queue(lambda state: goes_on(state[0]), *arguments)[0]

    with mock.patch.object(queue, "_from_queue", counting):
        fit = jax.jit(partial(_fit, FAMILIES[family], jb.newton(), Source(), "gpu", None))
        fits = jax.block_until_ready(fit(Batch.of(x, None, {}).rows()))
    jax.effects_barrier()
    rounds, steps = map(int, np.sum(loops, axis=0))
    return Counts(rounds + len(loops), ACCELERATOR.steps_per_test * rounds, steps / len(x)), fits


if __name__ == "__main__":
    from benchmarks import columns
    from references import datasets

    real, generator = list(columns.reference_columns().values()), np.random.default_rng(0)
    resampled = np.array([generator.choice(real[i % len(real)], 250) for i in range(400)])
    print(f"{'':28}{'loop tests':>12}{'batch steps':>12}{'row steps':>12}{'ratio':>8}")
    for name, x in (("400 real", resampled), ("1,000 simulated", datasets.simulated((1000, 250)))):
        for family in ("cbeta", "scbeta"):
            (tests, batch, row), _ = counted(family, x)
            print(f"{name:20}{family:8}{tests:12}{batch:12}{row:12.0f}{batch / row:8.1f}")
