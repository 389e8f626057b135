"""One step of one climb. Climbs share nothing but their rivals' heights, so any may run at once."""

import dataclasses
from typing import NamedTuple, TypeAlias, cast

import jax
import numpy as np
import optax

from jaxbeta.fitting.search.chart import Chart
from jaxbeta.fitting.search.expansion import Expansion, Packed, QuadraticModel
from jaxbeta.fitting.search.first_order import in_epochs
from jaxbeta.fitting.search.layout import Box
from jaxbeta.fitting.search.newton import NEWTON, ModelledLoss, includes_newton
from jaxbeta.fitting.search.plans import Stage
from jaxbeta.fitting.search.protocol import Likelihood
from jaxbeta.fitting.search.spikes import BARRIER, can_spike
from jaxbeta.law import Family
from jaxbeta.runtime.arrays import Flag, Flags, Floats, Integer, Integers, xp
from jaxbeta.runtime.fusion import stored

_NOTHING = 1e-17
_NEAR, _ALIKE = 0.02, 0.01  # in the position, and in the value
_MOST_UPDATES = 200  # of any optimiser but the default
Optimizer: TypeAlias = optax.GradientTransformation
# A climb's phases: the three ways to stop, in the order of the records, and the two before those.
MAXIMUM, UNFINISHED, AT_BARRIER = STOPS = np.arange(3, dtype=np.int32)
WAITING, CLIMBING = np.arange(3, 5, dtype=np.int32)


class Task(NamedTuple):
    """What one data set's climbs share."""

    box: Box  # on the position
    rivals: Floats  # the height of the best result of each kind, when these climbs began
    summit: Floats  # the position of the best maximum among those
    rise: Floats  # that a climb may make from its start
    lag: Floats  # as in ``Margins``
    slack: Floats  # a climb goes on while it may stop within this of the best maximum


class Climber(NamedTuple):
    """One climb, or a stack of them."""

    phase: Integer  # WAITING, CLIMBING, or one of STOPS
    steps: Integer
    level_steps: Integer  # in a row that were *level*: with less than the tolerance left to gain
    position: Floats  # to try next
    best: Packed
    optimizer_state: optax.OptState


def goes_on(climber: Climber) -> Flag:
    return climber.phase == CLIMBING


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Climb:
    """A stage's way of climbing. Calling it takes one step."""

    optimizer: Optimizer = dataclasses.field(metadata={"static": True})
    stage: Stage

    def waiting_at(self, starts: Floats, blank: Packed) -> Climber:
        """A climber for each row of ``starts``."""
        none, state = np.int32(0), self._stepper.init(starts[0])
        stacked = jax.tree.map(
            lambda leaf: xp.broadcast_to(leaf, (len(starts), *np.shape(leaf))),
            Climber(WAITING, none, none, starts[0], blank, state),
        )
        return stacked._replace(position=starts)

    def __call__(self, given: tuple[Likelihood, Task], climber: Climber) -> Climber:
        (likelihood, task), stage, is_default = given, self.stage, self.optimizer is NEWTON
        _, steps, level_steps, position, before, state = climber
        of_map = likelihood.layout.climbed.map
        # Neither a gradient method's memory nor a narrower box would survive a change of chart.
        is_whole = ((task.box.upper - task.box.lower)[of_map] == 1).all()
        chart = Chart.at(position[of_map], includes_newton(self.optimizer) & is_whole)

        here = Packed.of(likelihood.expand(position, chart, stage.stiffness, stage.detail))
        accepted = (steps == 0) | (here.value > before.value - before.noise)
        packed_best = before.unless(accepted, here)
        best = packed_best.unpacked()
        box, at_barrier = _confine(task.box, best, likelihood.family)
        if likelihood.margins.noise < np.inf:
            at_barrier |= best.noise >= likelihood.margins.noise
        model = QuadraticModel.of(best, box)

        def loss(coordinates: Floats) -> Floats:
            return -likelihood.value(best.position_at(coordinates), stage.stiffness, stage.detail)

        descent, value_fn = -model.gradient, ModelledLoss(loss, model, accepted)
        change, state = self._stepper.update(
            descent, state, model.origin, value=-best.value, grad=descent, value_fn=value_fn
        )
        in_chart = stored(
            model.box.clip(model.origin + cast(Floats, change).astype(position.dtype))
        )
        moved = stored(box.clip(best.position_at(in_chart)))

        steps, gain = steps + 1, stored(model.gain)
        level = gain < stage.tolerance + _blur(best, likelihood.family)
        # Further steps would only add digits, and with so little to gain there are none to add.
        skipped = stage.min_steps * (gain < _NOTHING)
        level_steps = (level_steps + 1 + skipped).astype(np.int32) * level
        # Another optimiser may rest and then move on, as under a warm-up schedule.
        stuck = is_default & (moved == position).all()
        stuck |= (best.value == -np.inf) | xp.isnan(moved).any()
        reach = _reach(gain, steps, task.lag) if is_default else np.inf
        hope = best.value + task.slack + xp.minimum(reach, task.rise)
        is_spent = steps >= (stage.max_steps if is_default else _MOST_UPDATES)
        stopped = (level_steps >= stage.min_steps) | stuck | is_spent
        stopped |= _is_hopeless(hope, at_barrier, steps, task.rivals)
        stopped |= is_default & _is_retracing(best.value, gain, moved, task)
        phase = xp.where(stopped, _kind_of_stop(best, level, at_barrier), CLIMBING)
        return Climber(phase, steps, level_steps, moved, packed_best, state)

    @property
    def _stepper(self) -> optax.GradientTransformationExtraArgs:
        wrap = optax.with_extra_args_support if includes_newton(self.optimizer) else in_epochs
        return wrap(self.optimizer)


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


def _is_hopeless(hope: Floats, at_barrier: Flag, steps: Integer, rivals: Floats) -> Flags:
    """Give up on a climb that will not reach the best maximum, or that has met the barrier.

    Until there is a maximum, the best result on the barrier is worth improving.
    """
    rival = rivals[MAXIMUM]
    is_outdone = (rival > -np.inf) | (hope < rivals[AT_BARRIER])
    return (hope < rival) | (at_barrier & (steps >= 2) & is_outdone)


def _is_retracing(value: Floats, gain: Floats, target: Floats, task: Task) -> Flag:
    """Whether the climb is about to arrive at the best maximum, which is known already."""
    rival = task.rivals[MAXIMUM]
    is_near = (xp.abs(target - task.summit) < _NEAR).all()
    return is_near & (value < rival) & (xp.abs(value + gain - rival) < _ALIKE)


def _kind_of_stop(best: Expansion, level: Flags, at_barrier: Flag) -> Integers:
    # A climb that is cut short near the barrier was on its way to it.
    nearly = ~level & (best.least_log_slope < BARRIER + 1.5) & (best.delta > 0.5)
    return xp.where(at_barrier | nearly, AT_BARRIER, xp.where(level, MAXIMUM, UNFINISHED))


def _confine(box: Box, best: Expansion, family: Family) -> tuple[Box, Flag]:
    """The box as it stands at this point, and whether the point leans on the barrier.

    A slope that would be a spike above δ = ½ is harmless below, and there makes ½ the bound of δ.
    """
    if not can_spike(family):
        return box, np.False_
    layout, too_flat, delta = best.layout.climbed, best.least_log_slope < BARRIER, best.delta
    capped = too_flat & (delta <= 0.5) & layout.mask("delta")
    upper = xp.where(capped, xp.minimum(box.upper, 0.5), box.upper)
    pressing = (delta == 0.5) & (best.gradient[layout.delta] > 0) & (box.upper[layout.delta] > 0.5)
    return Box(box.lower, upper), too_flat & ((delta > 0.5) | pressing)
