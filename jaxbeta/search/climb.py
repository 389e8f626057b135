"""The one optimiser loop: climb from each start in a queue, and keep the best ends.

One flat loop runs through the whole queue, so that in a batch a data set moves on to its next
start without waiting for the others.
"""

import dataclasses
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import optax

from jaxbeta.law import Family
from jaxbeta.numerics.arrays import Flag, Flags, Floats, Integer, Integers, xp
from jaxbeta.numerics.fusion import stored
from jaxbeta.numerics.trees import select
from jaxbeta.search import optax_adapter
from jaxbeta.search.box import Box
from jaxbeta.search.chart import Chart
from jaxbeta.search.expansion import Expansion, Packed
from jaxbeta.search.newton import NEWTON, Paraboloid, Situation
from jaxbeta.search.plans import Stage
from jaxbeta.search.protocol import Likelihood, Screened
from jaxbeta.search.wall import WALL, can_spike

_NOTHING = 1e-17
# None stands for Newton's method.
Optimizer: TypeAlias = optax.GradientTransformation | None
# How a climb can end. Records are stacked in this order.
MAXIMUM, UNFINISHED, WALLED = ENDS = np.arange(3, dtype=np.int32)


class Task(NamedTuple):
    """One data set's starts, to be climbed from in turn."""

    starts: Floats
    ceilings: Floats  # a start is passed over unless this is above the best maximum so far
    box: Box  # on the position
    floor: Floats  # ends below this value are not recorded
    lag: Floats  # as in ``Margins``
    slack: Floats  # a climb goes on while it may end within this of the best maximum

    def turn_after(self, turn: Integer, records: Packed) -> Integer:
        """That of the next start worth climbing from, or −1."""
        turns = np.arange(len(self.starts), dtype=np.int32)
        is_worthy = (turns > turn) & (self.ceilings > records.value[MAXIMUM])
        first = xp.where(is_worthy, turns, len(turns)).min()
        return xp.where(first < len(turns), first, -1).astype(np.int32)


class _Climber(NamedTuple):
    """What begins afresh with each start."""

    steps: Integer
    level_steps: Integer
    position: Floats
    optimizer_state: optax.OptState


class Progress(NamedTuple):
    turn: Integer  # which start
    climber: _Climber
    best: Packed  # of this climb
    records: Packed  # the best end of each kind
    ends: Screened | None  # of each climb, if they are wanted


def goes_on(progress: Progress) -> Flag:
    return progress.turn >= 0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Climb:
    """A stage's way of climbing. Calling it takes one step."""

    optimizer: Optimizer = dataclasses.field(metadata={"static": True})
    stage: Stage

    def begin(self, task: Task, records: Packed, ends: Screened | None) -> Progress:
        turn = task.turn_after(np.int32(-1), records)
        return Progress(turn, self._setting_out(task.starts[turn]), records[0], records, ends)

    def __call__(self, given: tuple[Likelihood, Task], now: Progress) -> Progress:
        (likelihood, task), stage, is_newton = given, self.stage, self.optimizer is None
        steps, level_steps, position, state = now.climber
        layout = likelihood.layout.climbed
        # Neither another optimiser's memory nor a narrower box would survive a change of chart.
        allow_dip = is_newton & ((task.box.upper - task.box.lower)[layout.map] == 1).all()

        def expand(position: Floats) -> Packed:
            chart = Chart.at(position[layout.map], allow_dip)
            return Packed.of(likelihood.expand(position, chart, stage.stiffness, stage.detail))

        here = expand(position)
        accepted = (steps == 0) | (here.value > now.best.value - now.best.noise)
        packed_best = now.best.unless(accepted, here)
        best = packed_best.unpacked()

        box, walled = _confine(task.box, best, likelihood.family)
        if likelihood.margins.noise < np.inf:
            walled |= best.noise >= likelihood.margins.noise
        model = Paraboloid.of(best, box)
        situation = Situation(model, accepted, here, expand)
        change, state = self._stepper.update(None, state, position, situation=situation)
        moved = stored(box.clip(position + change))

        steps, gain = steps + 1, stored(model.gain)
        level = gain < stage.tolerance + _blur(best, likelihood.family)
        # Further steps would only add digits, and with so little to gain there are none to add.
        skipped = stage.min_steps * (gain < _NOTHING)
        level_steps = (level_steps + 1 + skipped).astype(np.int32) * level
        # Another optimiser may rest and then move on, as under a warm-up schedule.
        stuck = is_newton & (moved == position).all()
        stuck |= (best.value == -np.inf) | xp.isnan(moved).any()
        hope = best.value + task.slack + (_reach(gain, steps, task.lag) if is_newton else np.inf)
        hopeless = _is_hopeless(hope, walled, steps, now.records)
        is_spent = steps >= (stage.max_steps if is_newton else optax_adapter.MAX_STEPS)
        ended = (level_steps >= stage.min_steps) | stuck | hopeless | is_spent

        improves = ended & (best.value >= task.floor) & (best.value > now.records.value)
        is_its_kind = _kind_of_end(best, level, walled) == ENDS
        records = now.records.unless(improves & is_its_kind, packed_best)
        turn = xp.where(ended, task.turn_after(now.turn, records), now.turn)
        onward = _Climber(steps, level_steps, moved, state)
        climber = select(ended, self._setting_out(task.starts[turn]), onward)
        ends = (
            None if now.ends is None else now.ends.with_entry(now.turn, best.value, best.position)
        )
        return Progress(turn, climber, packed_best, records, ends)

    @property
    def _stepper(self) -> optax.GradientTransformationExtraArgs:
        return NEWTON if self.optimizer is None else optax_adapter.adapted(self.optimizer)

    def _setting_out(self, start: Floats) -> _Climber:
        return _Climber(np.int32(0), np.int32(0), start, self._stepper.init(start))


def _blur(best: Expansion, family: Family) -> Floats:
    """The gain that rounding hides.

    On the way to a spike are ledges that would pass for maxima within the value's rounding, and
    displace a true one. The gain comes from derivatives, which keep more digits.
    """
    return best.noise / 16 if can_spike(family) else best.noise


def _reach(gain: Floats, steps: Integer, lag: Floats) -> Floats:
    """The most that a climb is likely to gain yet. Its model is trusted more with every step."""
    doubt = xp.maximum(24 / steps.astype(gain.dtype), 4)
    return xp.minimum(doubt * gain + lag, xp.where(steps >= 3, 4 * gain + 2, np.inf))


def _is_hopeless(hope: Floats, walled: Flag, steps: Integer, records: Packed) -> Flags:
    """Give up on a climb that will not reach the best maximum, or that has met the wall.

    Until there is a maximum, the best end on the wall is worth improving.
    """
    rival = records.value[MAXIMUM]
    is_outdone = (rival > -np.inf) | (hope < records.value[WALLED])
    return (hope < rival) | (walled & (steps >= 2) & is_outdone)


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
