"""The one optimiser loop: climb from each start in a queue, and keep the best ends."""

from typing import NamedTuple, TypeAlias

import numpy as np
import optax

from jaxbeta.law import Family
from jaxbeta.numerics.arrays import Flag, Flags, Floats, Integer, Integers, while_loop, xp
from jaxbeta.numerics.fusion import stored
from jaxbeta.numerics.trees import select
from jaxbeta.search import optax_adapter
from jaxbeta.search.box import Box
from jaxbeta.search.chart import Chart
from jaxbeta.search.expansion import Expansion, Packed
from jaxbeta.search.newton import NEWTON, Paraboloid, Situation
from jaxbeta.search.protocol import Likelihood
from jaxbeta.search.wall import WALL, can_spike

_NOTHING = 1e-17
# None stands for Newton's method.
Optimizer: TypeAlias = optax.GradientTransformation | None
# How a climb can end. Records are stacked in this order.
MAXIMUM, UNFINISHED, WALLED = ENDS = np.arange(3, dtype=np.int32)


class Task(NamedTuple):
    """Starts to climb from, of which the first ``used`` are real."""

    starts: Floats
    used: Integer
    box: Box  # on the position
    floor: Floats  # ends below this value are not recorded
    stiffness: Floats
    tolerance: Floats  # a climb is level once it has less than this left to gain
    min_steps: Integers  # how many steps in a row must be level
    max_steps: Integers


class _Climber(NamedTuple):
    """What begins afresh with each start."""

    steps: Integer
    level_steps: Integer
    position: Floats
    optimizer_state: optax.OptState


class _Progress(NamedTuple):
    turn: Integer  # which start
    climber: _Climber
    best: Packed  # of this climb
    records: Packed


def climb(likelihood: Likelihood, optimizer: Optimizer, task: Task, records: Packed) -> Packed:
    """Update ``records``, the best end of each kind, with a climb from every start.

    One flat loop runs through the whole queue, so that under ``vmap`` a data set moves on to its
    next start without waiting for the others.
    """
    layout, is_newton = likelihood.layout.climbed, optimizer is None
    stepper = NEWTON if optimizer is None else optax_adapter.adapted(optimizer)
    max_steps = task.max_steps if is_newton else optax_adapter.MAX_STEPS
    # Neither another optimiser's memory nor a narrower box would survive a change of chart.
    allow_dip = is_newton & ((task.box.upper - task.box.lower)[layout.map] == 1).all()
    # On the way to a spike are ledges that would pass for maxima within the value's rounding, and
    # displace a true one. The gain comes from derivatives, which keep more digits.
    noise_share = 1 / 16 if can_spike(likelihood.family) else 1

    def expand(position: Floats) -> Packed:
        chart = Chart.at(position[layout.map], allow_dip)
        return Packed.of(likelihood.expand(position, chart, task.stiffness))

    def setting_out(start: Floats) -> _Climber:
        return _Climber(np.int32(0), np.int32(0), start, stepper.init(start))

    def step(now: _Progress) -> _Progress:
        steps, level_steps, position, state = now.climber
        here = expand(position)
        accepted = (steps == 0) | (here.value > now.best.value - now.best.noise)
        packed_best = now.best.unless(accepted, here)
        best = packed_best.unpacked()

        box, walled = _confine(task.box, best, likelihood.family)
        model = Paraboloid.of(best, box)
        situation = Situation(model, accepted, here, expand)
        change, state = stepper.update(None, state, position, situation=situation)
        moved = stored(box.clip(position + change))

        steps, gain = steps + 1, stored(model.gain)
        level = gain < task.tolerance + noise_share * best.noise
        # Further steps would only add digits, and with so little to gain there are none to add.
        skipped = task.min_steps * (gain < _NOTHING)
        level_steps = (level_steps + 1 + skipped).astype(np.int32) * level
        # Another optimiser may rest and then move on, as under a warm-up schedule.
        stuck = is_newton & (moved == position).all()
        stuck |= (best.value == -np.inf) | xp.isnan(moved).any()
        hopeless = _is_hopeless(best, gain if is_newton else np.inf, walled, steps, now.records)
        ended = (level_steps >= task.min_steps) | stuck | hopeless | (steps >= max_steps)

        improves = ended & (best.value >= task.floor) & (best.value > now.records.value)
        is_its_kind = _kind_of_end(best, level, walled) == ENDS
        records = now.records.unless(improves & is_its_kind, packed_best)
        turn = now.turn + ended
        next_start = task.starts[xp.minimum(turn, len(task.starts) - 1)]
        climber = select(ended, setting_out(next_start), _Climber(steps, level_steps, moved, state))
        return _Progress(turn, climber, packed_best, records)

    first = _Progress(np.int32(0), setting_out(task.starts[0]), records[0], records)
    return while_loop(lambda now: now.turn < task.used, step, first).records


def _is_hopeless(
    best: Expansion, gain: Floats | float, walled: Flag, steps: Integer, records: Packed
) -> Flags:
    """With a maximum in hand, give up on a climb that is far behind it or has met the wall."""
    rival = records.value[MAXIMUM]
    behind = best.value + 4 * gain + 2 < rival
    return (behind & (steps >= 3)) | (walled & (steps >= 2) & (rival > -np.inf))


def _kind_of_end(best: Expansion, level: Flags, walled: Flag) -> Integers:
    # A climb that is cut short near the wall was on its way to it.
    nearly = ~level & (best.least_log_slope < WALL + 1.5) & (best.delta > 0.5)
    return xp.where(walled | nearly, WALLED, xp.where(level, MAXIMUM, UNFINISHED))


def _confine(box: Box, best: Expansion, family: Family) -> tuple[Box, Flag]:
    """The box as it stands at this point, and whether the point leans on the wall.

    A slope that would be a spike above δ = ½ is harmless below, and there makes ½ the bound of δ.
    """
    if not can_spike(family):
        return box, np.False_
    layout, too_flat, delta = best.layout.climbed, best.least_log_slope < WALL, best.delta
    capped = too_flat & (delta <= 0.5) & layout.mask("delta")
    upper = xp.where(capped, xp.minimum(box.upper, 0.5), box.upper)
    pressing = (delta == 0.5) & (best.gradient[layout.delta] > 0) & (box.upper[layout.delta] > 0.5)
    return Box(box.lower, upper), too_flat & ((delta > 0.5) | pressing)
