"""The one optimiser loop: climb from each start in a queue, and keep the best ends."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import optax

from jaxbeta.numerics.arrays import while_loop, xp
from jaxbeta.numerics.fusion import stored
from jaxbeta.numerics.trees import select
from jaxbeta.search import optax_adapter
from jaxbeta.search.box import Box
from jaxbeta.search.chart import Chart
from jaxbeta.search.expansion import Expansion
from jaxbeta.search.layout import DELTA, MAP, is_entry
from jaxbeta.search.newton import NEWTON, Paraboloid
from jaxbeta.search.protocol import Likelihood
from jaxbeta.search.wall import WALL, can_spike

_NOTHING = 1e-17
# None stands for Newton's method.
Optimizer: TypeAlias = optax.GradientTransformation | None
# How a climb can end. Records are stacked in this order.
MAXIMUM, UNFINISHED, WALLED = ENDS = np.arange(3, dtype=np.int32)


class Task(NamedTuple):
    """Starts to climb from, of which the first ``used`` are real."""

    starts: Any
    used: Any
    box: Box
    floor: Any  # ends below this value are not recorded
    stiffness: Any
    tolerance: Any  # a climb is level once it has less than this left to gain
    min_steps: Any  # how many steps in a row must be level
    max_steps: Any


class _Progress(NamedTuple):
    turn: Any
    steps: Any
    level_steps: Any
    position: Any
    optimizer_state: Any
    best: Expansion
    records: Expansion


def climb(
    likelihood: Likelihood, optimizer: Optimizer, task: Task, records: Expansion
) -> Expansion:
    """Update ``records``, the best end of each kind, with a climb from every start.

    One flat loop runs through the whole queue, so that under ``vmap`` a data set moves on to its
    next start without waiting for the others.
    """
    is_newton = optimizer is None
    stepper = NEWTON if optimizer is None else optax_adapter.adapted(optimizer)
    max_steps = task.max_steps if is_newton else optax_adapter.MAX_STEPS
    # Neither another optimiser's memory nor a narrower box would survive a change of chart.
    allow_dip = is_newton & ((task.box.upper - task.box.lower)[MAP] == 1).all()
    # On the way to a spike are ledges that would pass for maxima within the value's rounding, and
    # displace a true one. The gain comes from derivatives, which keep more digits.
    noise_share = 1 / 16 if can_spike(likelihood.family) else 1

    def expand(position: Any) -> Expansion:
        return likelihood.expand(position, Chart.at(position[MAP], allow_dip), task.stiffness)

    def step(now: _Progress) -> _Progress:
        here = expand(now.position)
        accepted = (now.steps == 0) | (here.value > now.best.value - now.best.noise)
        best = now.best.unless(accepted, here)
        box, walled = _confine(task.box, best, likelihood)
        model = Paraboloid.of(best, box)
        context = {"model": model, "accepted": accepted, "here": here, "expand": expand}
        change, state = stepper.update(-here.gradient, now.optimizer_state, now.position, **context)
        position = stored(box.clip(now.position + change))

        steps, gain = now.steps + 1, stored(model.gain)
        level = gain < task.tolerance + noise_share * best.noise
        # Further steps would only add digits, and with so little to gain there are none to add.
        level_steps = (now.level_steps + 1 + task.min_steps * (gain < _NOTHING)).astype(
            np.int32
        ) * level
        # Another optimiser may rest and then move on, as under a warm-up schedule.
        stuck = is_newton & (position == now.position).all()
        stuck |= (best.value == -np.inf) | xp.isnan(position).any()
        hopeless = _is_hopeless(best, gain if is_newton else np.inf, walled, steps, now.records)
        ended = (level_steps >= task.min_steps) | stuck | hopeless | (steps >= max_steps)
        improves = ended & (best.value >= task.floor) & (best.value > now.records.value)
        records = now.records.unless(improves & (_kind_of_end(best, level, walled) == ENDS), best)

        turn = now.turn + ended
        start = task.starts[xp.minimum(turn, len(task.starts) - 1)]
        following: tuple[Any, Any, Any, Any] = select(
            ended, (zero, zero, start, stepper.init(start)), (steps, level_steps, position, state)
        )
        return _Progress(turn, *following, best, records)

    zero, start = np.int32(0), task.starts[0]
    first = _Progress(zero, zero, zero, start, stepper.init(start), records[0], records)
    return while_loop(lambda now: now.turn < task.used, step, first).records


def _is_hopeless(best: Expansion, gain: Any, walled: Any, steps: Any, records: Expansion) -> Any:
    """With a maximum in hand, give up on a climb that is far behind it or has met the wall."""
    rival = records.value[MAXIMUM]
    behind = best.value + 4 * gain + 2 < rival
    return (behind & (steps >= 3)) | (walled & (steps >= 2) & (rival > -np.inf))


def _kind_of_end(best: Expansion, level: Any, walled: Any) -> Any:
    # A climb that is cut short near the wall was on its way to it.
    nearly = ~level & (best.least_log_slope < WALL + 1.5) & (best.position[DELTA] > 0.5)
    return xp.where(walled | nearly, WALLED, xp.where(level, MAXIMUM, UNFINISHED))


def _confine(box: Box, best: Expansion, likelihood: Likelihood) -> tuple[Box, Any]:
    """The box as it stands at this point, and whether the point leans on the wall.

    A slope that would be a spike above δ = ½ is harmless below, and there makes ½ the bound of δ.
    """
    if not can_spike(likelihood.family):
        return box, np.False_
    too_flat, delta = best.least_log_slope < WALL, best.position[DELTA]
    capped = too_flat & (delta <= 0.5) & is_entry(DELTA, best.size)
    upper = xp.where(capped, xp.minimum(box.upper, 0.5), box.upper)
    pressing = (delta == 0.5) & (best.gradient[DELTA] > 0) & (box.upper[DELTA] > 0.5)
    return Box(box.lower, upper), too_flat & ((delta > 0.5) | pressing)
