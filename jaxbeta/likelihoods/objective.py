"""What every likelihood has: weights, bounds, and perhaps a prior on γ and δ."""

import dataclasses
from typing import Any

from jaxbeta.law import Family
from jaxbeta.likelihoods.prior import Prior
from jaxbeta.numerics.arrays import xp
from jaxbeta.search.box import Box
from jaxbeta.search.chart import Chart
from jaxbeta.search.expansion import Expansion
from jaxbeta.search.layout import MAP


@dataclasses.dataclass(frozen=True)
class Objective:
    """A ``Likelihood``, once a subclass says how the data score. The prior is added here."""

    family: Family = dataclasses.field(metadata={"static": True})
    weights: Any
    box: Box
    prior: Prior | None

    is_one_law = True

    def screen_data(self, maps: Any, parameters: Any, stiffness: Any) -> tuple[Any, Any]:
        raise NotImplementedError

    def expand_data(self, position: Any, chart: Chart, stiffness: Any) -> dict[str, Any]:
        """The fields of an ``Expansion``."""
        raise NotImplementedError

    def screen(self, maps: Any, parameters: Any, stiffness: Any) -> tuple[Any, Any]:
        values, positions = self.screen_data(maps, parameters, stiffness)
        if self.prior is not None:
            values = values + self.prior.derivatives(maps, self.box.fixed[MAP])[0].sum(axis=-1)
        return values, positions

    def expand(self, position: Any, chart: Chart, stiffness: Any) -> Expansion:
        fields = self.expand_data(position, chart, stiffness)
        if self.prior is not None:
            values, slopes, bends = self.prior.derivatives(position[MAP], self.box.fixed[MAP])
            gradient, hessian = chart.of_gamma_and_delta().chain(slopes, xp.diag(bends))
            terms = {"gradient": gradient, "hessian": hessian, "information": -hessian}
            fields |= {n: fields[n] + xp.pad(t, (len(fields[n]) - 2, 0)) for n, t in terms.items()}
            fields["value"] = fields["value"] + values.sum()
        return Expansion.of(chart, **fields)
