"""The one optimiser loop: climb from each start in a queue, and keep the best ends."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxbeta.numerics.fusion import stored
from jaxbeta.numerics.trees import select
from jaxbeta.search import optax_adapter
from jaxbeta.search.chart import Chart
from jaxbeta.search.newton import NEWTON, Model
from jaxbeta.search.protocol import WALL, Box, Expansion, Likelihood, can_spike

# How a climb can end. Records are stacked in this order.
MAXIMUM, UNFINISHED, WALLED = range(3)


class Task(NamedTuple):
    """Starts to climb from, of which the first ``used`` are real."""

    starts: Array
    used: Array
    box: Box
    floor: Array  # ends below this value are not recorded
    stiffness: Any
    tolerance: Any  # a climb is level once it has less than this left to gain
    min_steps: Any  # how many steps in a row must be level
    max_steps: Any


class _Progress(NamedTuple):
    turn: Array
    steps: Array
    level_steps: Array
    position: Array
    optimizer_state: Any
    best: Expansion
    records: Expansion


def climb(
    likelihood: Likelihood,
    optimizer: optax.GradientTransformation,
    task: Task,
    records: Expansion,
) -> Expansion:
    """Update ``records``, the best end of each kind, with a climb from every start.

    One flat loop runs through the whole queue, so that under ``vmap`` a data set moves on to its
    next start without waiting for the others.
    """
    is_newton = optimizer.update is NEWTON.update
    stepper = NEWTON if is_newton else optax_adapter.adapted(optimizer)
    max_steps = task.max_steps if is_newton else optax_adapter.MAX_STEPS
    # Another optimiser's memory of past steps would not survive a change of chart.
    allow_dip = is_newton & jnp.all(task.box.lower[-2:] < task.box.upper[-2:])

    def expand(position: Array) -> Expansion:
        return likelihood.expand(position, Chart.at(position[-2:], allow_dip), task.stiffness)

    def step(now: _Progress) -> _Progress:
        here = expand(now.position)
        accepted = (now.steps == 0) | (here.value > now.best.value - now.best.noise)
        best = jax.tree.map(stored, select(accepted, here, now.best))
        box, walled = _confine(task.box, best, likelihood)
        model = Model.of(best, box)
        context = {"model": model, "accepted": accepted, "here": here, "expand": expand}
        change, state = stepper.update(-here.gradient, now.optimizer_state, now.position, **context)
        position = stored(box.clip(now.position + change))

        steps, gain = now.steps + 1, stored(model.gain)
        level = gain < task.tolerance + best.noise
        level_steps = (now.level_steps + 1) * level
        # Another optimiser may rest and then move on, as under a warm-up schedule.
        stuck = is_newton & ~jnp.any(jnp.abs(position - now.position) > 0)
        stuck |= (best.value == -jnp.inf) | jnp.any(jnp.isnan(position))
        hopeless = _is_hopeless(best, gain if is_newton else jnp.inf, walled, steps, now.records)
        ended = (level_steps >= task.min_steps) | stuck | hopeless | (steps >= max_steps)
        improves = ended & (best.value >= task.floor) & (best.value > now.records.value)
        replaced = improves & (jnp.arange(3) == _kind_of_end(best, level, walled))
        records = jax.vmap(select, (0, None, 0))(replaced, best, now.records)

        turn = now.turn + ended
        start = task.starts[jnp.minimum(turn, len(task.starts) - 1)]
        following: tuple[Any, Any, Any, Any] = select(
            ended, (0, 0, start, stepper.init(start)), (steps, level_steps, position, state)
        )
        return _Progress(turn, *following, best, records)

    zero, start = jnp.zeros((), jnp.int32), task.starts[0]
    blank = jax.tree.map(lambda leaf: leaf[0], records)
    first = _Progress(zero, zero, zero, start, stepper.init(start), blank, records)
    return lax.while_loop(lambda now: now.turn < task.used, step, first).records


def _is_hopeless(
    best: Expansion, gain: Array | float, walled: Array, steps: Array, records: Expansion
) -> Array:
    """With a maximum in hand, give up on a climb that is far behind it or has met the wall."""
    rival = records.value[MAXIMUM]
    behind = best.value + 4 * gain + 2 < rival
    return (behind & (steps >= 3)) | (walled & (steps >= 2) & (rival > -jnp.inf))


def _kind_of_end(best: Expansion, level: Array, walled: Array) -> Array:
    # A climb that is cut short near the wall was on its way to it.
    nearly = ~level & (best.least_log_slope < WALL + 1.5) & (best.position[-1] > 0.5)
    return jnp.where(walled | nearly, WALLED, jnp.where(level, MAXIMUM, UNFINISHED))


def _confine(box: Box, best: Expansion, likelihood: Likelihood) -> tuple[Box, Array]:
    """The box as it stands at this point, and whether the point leans on the wall.

    A slope that would be a spike above δ = ½ is harmless below, and there makes ½ the bound of δ.
    """
    if not can_spike(likelihood.family):
        return box, jnp.array(False)
    too_flat, delta = best.least_log_slope < WALL, best.position[-1]
    capped = too_flat & (delta <= 0.5) & (jnp.arange(best.size) == best.size - 1)
    upper = jnp.where(capped, jnp.minimum(box.upper, 0.5), box.upper)
    pressing = (delta == 0.5) & (best.gradient[-1] > 0) & (box.upper[-1] > 0.5)
    return Box(box.lower, upper), too_flat & ((delta > 0.5) | pressing)
