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
        stencil, eps = np.array([[-1], [0], [1]], places.dtype), np.finfo(places.dtype).eps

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


class _Search(NamedTuple):
    peaks: Peaks
    goes_on: Flags | np.bool_
    steps: Integer
