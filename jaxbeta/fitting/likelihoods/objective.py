"""What every likelihood has: weights, bounds, and perhaps a prior on γ and δ."""

import abc
import dataclasses

import numpy as np
from jax.lax import stop_gradient

from jaxbeta.fitting.likelihoods.derivatives import Derivatives
from jaxbeta.fitting.likelihoods.prior import Prior
from jaxbeta.fitting.search.chart import Chart
from jaxbeta.fitting.search.expansion import Expansion
from jaxbeta.fitting.search.layout import MAP, Box, Layout
from jaxbeta.fitting.search.protocol import Detail
from jaxbeta.law import Family
from jaxbeta.runtime.arrays import Flags, Floats, Integer, xp
from jaxbeta.runtime.fusion import stored


@dataclasses.dataclass(frozen=True)
class Objective(abc.ABC):
    """The part of a ``Likelihood`` that adds the prior. A subclass says how the data score."""

    family: Family = dataclasses.field(metadata={"static": True})
    weights: Floats
    box: Box
    prior: Prior | None

    @property
    @abc.abstractmethod
    def layout(self) -> Layout: ...

    @abc.abstractmethod
    def expand_data(
        self, position: Floats, chart: Chart, stiffness: Floats | float, detail: Integer | int
    ) -> Expansion:
        """``expand``, without the prior."""

    @abc.abstractmethod
    def value_of_data(
        self, position: Floats, stiffness: Floats | float, detail: Integer | int
    ) -> Floats:
        """``value``, without the prior."""

    def value(self, position: Floats, stiffness: Floats | float, detail: Integer | int) -> Floats:
        value = self.value_of_data(position, stiffness, detail)
        if self.prior is not None:
            # Its own slopes are finite on an edge, where those by autodiff would not be.
            map_ = position[self.layout.climbed.map]
            logs, slopes, _ = self.prior.derivatives(stop_gradient(map_), self._map_is_fixed)
            value += (logs + slopes * (map_ - stop_gradient(map_))).sum()
        return xp.where(xp.isfinite(value), value, -np.inf)

    def log_prior(self, maps: Floats) -> Floats:
        if self.prior is None:
            return 0 * maps[..., 0]  # XLA would take seconds to fold a large constant
        return self.prior.derivatives(maps, self._map_is_fixed).logs.sum(axis=-1)

    def expand(
        self,
        position: Floats,
        chart: Chart,
        stiffness: Floats | float,
        detail: Integer | int = Detail.EXACT,
    ) -> Expansion:
        at = self.expand_data(position, chart, stiffness, detail)
        if self.prior is not None:
            at = self._with_prior(at, position, self.prior)
        is_usable = xp.isfinite(at.value + at.hessian.sum())
        return at._replace(value=xp.where(is_usable, at.value, -np.inf))

    @property
    def _map_is_fixed(self) -> Flags:
        return self.box.fixed[self.layout.map]

    def _with_prior(self, at: Expansion, position: Floats, prior: Prior) -> Expansion:
        whole, climbed, own = at.layout, at.layout.climbed, Layout.of(MAP)
        logs, slopes, bends = prior.derivatives(position[climbed.map], self._map_is_fixed)
        gradient, hessian = at.chart.of_gamma_and_delta().chain(slopes, xp.diag(bends))
        return at._replace(
            value=at.value + logs.sum(),
            gradient=at.gradient + climbed.embedded(own, gradient),
            hessian=at.hessian + climbed.embedded(own, hessian, axes=2),
            information=at.information + whole.embedded(own, -hessian, axes=2),
        )


def in_chart(in_slopes: Derivatives, layout: Layout, chart: Chart) -> Derivatives:
    """From derivatives that have the map's end slopes in place of γ and δ, to the chart's.

    The other parameters do not move with the chart, so a mixed entry takes one Jacobian.
    """
    (gradient, hessian), others, bending = in_slopes, layout.others, chart.of_end_slopes()
    slopes, corner = bending.chain(gradient[layout.map], hessian[layout.map, layout.map])
    mixed = (hessian[others, layout.map, None] * bending.first).sum(axis=1)
    rows_of_others = layout.with_map(hessian[others][:, others], mixed)
    rows_of_map = layout.with_map(mixed.T, corner)
    return Derivatives(
        layout.with_map(gradient[others], slopes),
        stored(layout.with_map(rows_of_others, rows_of_map, axis=0)),
    )
