"""All that the search asks of a likelihood. docs/development.md has a glossary.

A likelihood has its own parameters, which it may scale or transform to suit the search. Only
``internal`` and ``natural`` deal in the parameters that users see.
"""

from typing import NamedTuple, Protocol

from jaxbeta.law import Family
from jaxbeta.numerics.arrays import Floats
from jaxbeta.search.box import Box
from jaxbeta.search.chart import Chart
from jaxbeta.search.expansion import Expansion
from jaxbeta.search.layout import Layout


class Span(NamedTuple):
    """Roughly where in the unit interval each row lies."""

    lower: Floats
    upper: Floats

    @property
    def middle(self) -> Floats:
        return (self.lower + self.upper) / 2


class Screened(NamedTuple):
    """For each of some maps, a cheap value of the objective, and the position that gave it."""

    values: Floats
    positions: Floats


class Likelihood(Protocol):
    """A pytree of data. Its objective is the log-likelihood and log prior, less the wall.

    A ``stiffness`` is the wall's. Code that reads the data runs in NumPy or is traced.
    """

    @property
    def family(self) -> Family:
        """It sets the stages of the search, and whether there is a wall."""

    @property
    def layout(self) -> Layout:
        """Where each parameter is, and which are profiled out."""

    @property
    def box(self) -> Box:
        """Bounds on all parameters."""

    @property
    def is_one_law(self) -> bool:
        """Whether all rows share one α and β."""

    @property
    def weights(self) -> Floats:
        """Each row's frequency."""

    @property
    def inner_weights(self) -> Floats:
        """The same, but 0 for a row on a point mass, which says nothing of the map."""

    def span(self) -> Span:
        """Where the rows lie, so that the maps to screen can be laid out among them."""

    def start(self) -> Floats:
        """A first guess at all parameters."""

    def screen(self, maps: Floats, parameters: Floats, stiffness: Floats | float) -> Screened:
        """Rank these rows of (γ, δ) as starts, given the best parameters yet."""

    def expand(self, position: Floats, chart: Chart, stiffness: Floats | float) -> Expansion:
        """The objective to second order, at the best values of any profiled parameters."""

    def movement(self, step: Floats) -> Floats:
        """For each entry of a step in the position but the map's, the most that it moves a row."""

    def internal(self, parameters: Floats) -> Floats:
        """The likelihood's own parameters, from those that are reported."""

    def natural(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The reported parameters, and their Jacobian in the likelihood's own."""
