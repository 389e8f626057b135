"""The peaks of many log-densities of one variable at once, without derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxbeta.runtime.arrays import Flags, Floats, Integer, xp
from jaxbeta.runtime.loops import while_loop

_MOST_STEPS, _LONGEST_STEP, _WIDEST = 24, 2.0, 3.0


class Peaks(NamedTuple):
    """The normal approximation to each."""

    places: Floats
    deviations: Floats
    heights: Floats

    @classmethod
    def of(
        cls, log_density: Callable[[Floats], Floats], places: Floats, deviations: Floats
    ) -> "Peaks":
        """From these guesses, by Newton's method on differences that are one deviation wide.

        The variable is a logit or the like, so that a parabola is not trusted far past 1.
        """
        stencil = np.array([-1, 0, 1], places.dtype).reshape(-1, *[1] * places.ndim)
        eps = np.finfo(places.dtype).eps

        def improve(now: _Search) -> _Search:
            places, widths, _ = now.peaks
            logs = log_density(places + widths * stencil)
            height = xp.where(xp.isfinite(logs[1]), logs[1], 0)
            # Where the density ends, a fall by a factor of 50 stands in for it.
            before, _, after = xp.where(xp.isfinite(logs + logs[1]), logs - height, -4)
            noise = 16 * eps * xp.abs(height)
            bend = xp.clip(-before - after, 0.25 + noise, None)
            step = (after - before) / (2 * bend)
            moves = xp.clip(widths * step, -_LONGEST_STEP, _LONGEST_STEP)
            narrowed = xp.clip(widths / xp.sqrt(bend), widths / 30, _WIDEST)
            is_far = (xp.abs(step) > 0.5) | (xp.abs(narrowed / widths - 1) > 0.3)
            is_far &= xp.isfinite(logs[1]) & (noise < 0.25)
            narrowed = xp.where(noise < 0.25, narrowed, widths)
            return _Search(Peaks(places + moves, narrowed, logs[1]), is_far.any(), now.steps + 1)

        start = _Search(cls(places, deviations, places), np.True_, np.int32(0))
        return while_loop(lambda now: now.goes_on & (now.steps < _MOST_STEPS), improve, start).peaks


class Support(NamedTuple):
    """An interval, whose ends may be infinite, with a free coordinate that ranges over all numbers.

    The two agree far from the ends. Near one, the free coordinate is the log of the distance to it,
    so that a density that is cut off there has a smooth peak.
    """

    low: Floats
    high: Floats

    def at(self, free: Floats) -> tuple[Floats, Floats]:
        """The variable, and the log of the rate at which it moves."""
        past_low, short_of_high = free - self.low, self.high - free
        of_low, of_high = (xp.log1p(xp.exp(-xp.abs(gap))) for gap in (past_low, short_of_high))
        log_rate = xp.minimum(past_low, 0) - of_low + xp.minimum(short_of_high, 0) - of_high
        log_rate += xp.log(-xp.expm1(self.low - self.high))
        return xp.clip(xp.clip(free, *self) + of_low - of_high, *self), log_rate

    def peaks_of(
        self, log_density: Callable[[Floats], Floats], places: Floats, deviations: Floats
    ) -> Peaks:
        """Those of the free coordinate's density, from guesses at the variable's."""

        def of_free(free: Floats) -> Floats:
            value, log_rate = self.at(free)
            return log_density(value) + log_rate

        margins = xp.minimum(deviations, (self.high - self.low) / 4)
        places = xp.clip(places, self.low + margins, self.high - margins)
        places += xp.log(xp.expm1(self.low - places) / xp.expm1(places - self.high))
        return Peaks.of(of_free, places, xp.minimum(margins / xp.exp(self.at(places)[1]), 1))


class _Search(NamedTuple):
    peaks: Peaks
    goes_on: Flags | np.bool_
    steps: Integer
