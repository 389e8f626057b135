"""How the effects vary between groups: from standard deviations and a correlation to Λ, and back.

``sd_cor`` is the vector of those: one deviation, or two and their correlation. A search climbs in
the entries of Λ instead. They enter as coefficients do, and a variance of 0 is no edge for them.
"""

import dataclasses

import numpy as np

from jaxbeta.fitting.search.layout import Box
from jaxbeta.runtime.arrays import Floats, triangular_factor

_COR = 2  # the correlation's place, after the two deviations


def factor_of(sd_cor: Floats, first: int = 0) -> np.ndarray:
    """The Λ in which this effect depends on only its own entry of z."""
    if len(sd_cor) == 1:
        return np.reshape(sd_cor, (1, 1))
    correlated, cor = np.eye(2), sd_cor[_COR]
    correlated[1 - first, [first, 1 - first]] = cor, np.sqrt((1 - cor) * (1 + cor))
    return np.asarray(sd_cor)[:_COR, None] * correlated


def rates_of(sd_cor: Floats) -> np.ndarray:
    """The derivatives of ``factor_of``, on a first axis. A correlation of ±1 is taken as known."""
    if len(sd_cor) == 1:
        return np.ones((1, 1, 1))
    _, second, cor = sd_cor
    rest, rates = np.sqrt((1 - cor) * (1 + cor)), np.zeros((3, 2, 2))
    rates[0, 0, 0], rates[1, 1] = 1, (cor, rest)
    rates[_COR, 1] = (second, -second * cor / rest) if rest else 0
    return rates


def transformed(sd_cor: Floats, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of this matrix times the effects, with their Jacobian."""
    return _sd_cor_of(matrix @ factor_of(sd_cor), matrix @ rates_of(sd_cor))


def _sd_cor_of(factor: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With its Jacobian, given Λ's. Beside a deviation of 0 the correlation is 0.

    The deviations are the lengths of Λ's rows, and the correlation is the cosine of their angle.
    Near ±1 only the sine has the digits of that angle.
    """
    deviations = np.linalg.norm(factor, axis=1)
    over = 1 / np.where(deviations > 0, deviations, np.inf)
    unit = factor * over[:, None]
    of_deviations = np.sum(rates * unit, axis=2)
    if len(factor) == 1:
        return deviations, of_deviations.T
    across = unit[:, ::-1] * [-1, 1]
    cor, sine = unit[0] @ unit[1], across[0] @ unit[1]
    if abs(sine) < abs(cor):
        cor = np.copysign(np.sqrt(1 - sine**2), cor)
    turns = np.sum(rates * across, axis=2) * over
    return np.r_[deviations, cor], np.c_[of_deviations, sine * (turns[:, 0] - turns[:, 1])].T


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """Those of a search, one in the place of each entry of sd_cor. Λ is linear in them.

    With the ``first`` effect's row on top, and ρ′ = √(1 − ρ²), what moves is:

        one effect             [a]
        the correlation free   [a 0; b c]
        held at ρ              [a 0; ρc ρ′c]

    A deviation that is held is a, or c in the last case, and goes into the origin. The rest are
    whitened, so that each moves the predictor by about 1 whatever a slope's covariate is like.
    """

    limits: Box  # on sd_cor
    box: Box
    first: int  # as in ``factor_of``; it is an effect whose deviation is held, if one is
    metric: np.ndarray  # times Λ, it has the size of what Λ adds to the predictor
    origin: np.ndarray
    directions: np.ndarray  # coordinate, and then Λ's axes

    @classmethod
    def of(cls, design: np.ndarray, weights: Floats, limits: Box) -> "Coordinates":
        metric = np.asarray(triangular_factor(design * np.sqrt(weights / weights.sum())[:, None]))
        held, values = np.array(limits.fixed), np.where(limits.fixed, limits.lower, 0)
        first = int(np.argmax(held[:_COR]))
        if len(held) == 1:
            return cls._whitened(limits, held, first, metric, values[None], np.ones((1, 1, 1)))
        if np.any(held[:_COR] & (values[:_COR] == 0)):
            held[_COR], values[_COR] = True, 0
        correlated = factor_of(np.r_[1, 1, values[_COR]], first)
        origin, directions = values[:_COR, None] * correlated, np.zeros((3, 2, 2))
        directions[[0, 1], [0, 1]], directions[_COR, 1 - first, first] = correlated, 1
        if held[:_COR].all() and not held[_COR]:
            return _Angle(limits, _box(held), first, metric, origin, directions)
        # With a correlation held, a deviation that changed sign would reverse it.
        is_signed = bool(values[_COR])
        return cls._whitened(limits, held, first, metric, origin, directions, is_signed)

    @classmethod
    def _whitened(
        cls,
        limits: Box,
        held: np.ndarray,
        first: int,
        metric: np.ndarray,
        origin: np.ndarray,
        directions: np.ndarray,
        is_signed: bool = False,
    ) -> "Coordinates":
        free = np.flatnonzero(~held)[::-1]  # so that each deviation's is 0 along with Λ's own entry
        columns = (metric @ directions[free]).reshape(len(free), metric.size).T
        whitener = np.linalg.pinv(triangular_factor(columns))
        if is_signed:  # bounds allow only a change of units
            whitener = np.diag(np.linalg.norm(whitener, axis=1))
        whitened = np.zeros_like(directions)
        whitened[free] = np.tensordot(whitener.T, directions[free], 1)
        return cls(limits, _box(held, 0 if is_signed else -np.inf), first, metric, origin, whitened)

    def factor(self, position: Floats) -> np.ndarray:
        return self.origin + np.tensordot(position, self.directions, 1)

    def rates(self, position: Floats) -> np.ndarray:
        """Λ's derivative in each coordinate."""
        return self.directions

    def bends(self, position: Floats) -> np.ndarray:
        """Its second derivative in each. There are no mixed ones."""
        return np.zeros_like(self.directions)

    def sd_cor(self, position: Floats) -> tuple[np.ndarray, np.ndarray]:
        """With its Jacobian."""
        sd_cor, jacobian = _sd_cor_of(self.factor(position), self.rates(position))
        return np.where(self.limits.fixed, self.limits.lower, sd_cor), jacobian

    def nearest(self, sd_cor: Floats) -> np.ndarray:
        """The position that comes nearest to these values, once what is held has its value."""
        wanted = self.metric @ (factor_of(sd_cor, self.first) - self.origin)
        columns = (self.metric @ self.directions).reshape(len(sd_cor), -1).T
        return np.linalg.pinv(columns) @ wanted.ravel()

    def off_zero(self, position: np.ndarray, size: float) -> np.ndarray:
        """A variance of 0 is always level, so a climb cannot start there."""
        is_deviation = np.arange(len(position)) < _COR
        return np.where(
            is_deviation & (self.box.clip(position) ** 2 < 1e-12 * size**2), size, position
        )

    def of_size(self, size: float) -> np.ndarray:
        """``sd_cor`` such that each effect, apart from the other, moves the predictor this much."""
        factor = size * np.linalg.pinv(self.metric)
        return _sd_cor_of(factor, self.directions)[0]


class _Angle(Coordinates):
    """Both deviations are held, and the correlation is the cosine of the last coordinate."""

    def factor(self, position: Floats) -> np.ndarray:
        return np.diag([self.origin[0, 0], 0]) + self._turned(position, 0)[_COR]

    def rates(self, position: Floats) -> np.ndarray:
        return self._turned(position, 1)

    def bends(self, position: Floats) -> np.ndarray:
        return self._turned(position, 2)

    def nearest(self, sd_cor: Floats) -> np.ndarray:
        angle = np.arccos(sd_cor[_COR])
        return np.r_[0, 0, angle if abs(sd_cor[_COR]) < 1 else abs(angle - 0.1)]

    def _turned(self, position: Floats, quarters: int) -> np.ndarray:
        """A derivative of (cos, sin) is a quarter turn of it."""
        angle, turned = position[_COR] + quarters * np.pi / 2, np.zeros((3, 2, 2))
        turned[_COR, 1] = self.origin[1, 1] * np.array([np.cos(angle), np.sin(angle)])
        return turned


def _box(held: np.ndarray, least: float = -np.inf) -> Box:
    return Box(np.where(held, 0.0, least), np.where(held, 0.0, np.inf))
