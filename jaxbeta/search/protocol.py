"""What the search needs from a likelihood. docs/development.md has a glossary.

A vector of parameters ends with γ and δ, which choose the map. A *position* is the part of it that
is climbed; anything before that is profiled out.
"""

from typing import Any, NamedTuple, Protocol

from jaxbeta.law import Family
from jaxbeta.numerics.arrays import Floats
from jaxbeta.search.box import Box
from jaxbeta.search.chart import Chart
from jaxbeta.search.expansion import Expansion


class Span(NamedTuple):
    """Roughly where in the unit interval each row lies."""

    lower: Floats
    upper: Floats

    @property
    def middle(self) -> Floats:
        return (self.lower + self.upper) / 2


class Likelihood(Protocol):
    """A pytree of data. Its objective is the log-likelihood and log prior, less the wall."""

    @property
    def family(self) -> Family: ...

    @property
    def weights(self) -> Any: ...

    @property
    def box(self) -> Box:
        """Bounds on all parameters."""

    @property
    def is_one_law(self) -> bool:
        """Whether the other parameters are α and β."""

    @property
    def position_size(self) -> int: ...

    def span(self) -> tuple[Any, Any, Any]:
        """Roughly where inside the unit interval each row lies, from and to; and its weight."""

    def movement(self, step: Any) -> Any:
        """How far each entry of a step, but for γ and δ, moves the row that it moves most."""

    def screen(self, maps: Any, parameters: Any, stiffness: Any) -> tuple[Any, Any]:
        """A cheap objective and position for each row of (γ, δ), given the best parameters yet."""

    def expand(self, position: Any, chart: Chart, stiffness: Any) -> Expansion: ...

    def natural(self, parameters: Any) -> tuple[Any, Any]:
        """The parameters as they are reported, and their Jacobian in the likelihood's own."""
