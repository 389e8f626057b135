"""All that the search asks of a likelihood.

A likelihood has its own parameters, which it may scale or transform to suit the search. Only
``internal`` and ``natural`` deal in the parameters that users see.
"""

import enum
from typing import NamedTuple, Protocol

import numpy as np

from jaxbeta.fitting.search.chart import Chart
from jaxbeta.fitting.search.expansion import Expansion
from jaxbeta.fitting.search.layout import Box, Layout
from jaxbeta.law import Family
from jaxbeta.runtime.arrays import Flag, Floats, Integer, xp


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

    @classmethod
    def nowhere(cls, count: int, position: Floats) -> "Screened":
        """Values of −inf, at copies of this position."""
        return cls(xp.full_like(position, -np.inf, shape=count), xp.tile(position, (count, 1)))

    def only_if(self, condition: Flag) -> "Screened":
        return self._replace(values=xp.where(condition, self.values, -np.inf))

    def followed_by(self, other: "Screened") -> "Screened":
        return Screened(*map(xp.concatenate, zip(self, other, strict=True)))


class Detail(enum.IntEnum):
    """How closely a stage looks at the objective."""

    CORESET = 0  # a few weighted rows stand in for the data
    ROUGH = 1  # on all the data, but any profiled parameters need only be good to a few digits
    EXACT = 2


class Margins(NamedTuple):
    """How far the cheap values of the objective may mislead. All within these is looked into."""

    rise: Floats | float = np.inf  # that a climb may make from a screened start
    lag: float = np.inf  # that it may make up, beyond what its first steps promise
    coreset: Floats | float = np.inf  # in the gap between two maxima
    sharp: Floats | float = np.inf  # between a maximum with a sharp dip and its neighbours
    gap: Floats | float = np.inf  # that a climb may rise from the middle of a gap between values
    noise: float = (
        np.inf
    )  # a climb to where there is as much is set aside, as one on the barrier is


class Likelihood(Protocol):
    """A pytree of data. Its objective is the log-likelihood and log prior, less the barrier.

    A ``stiffness`` is the barrier's. Code that reads the data runs in NumPy or is traced.
    """

    @property
    def family(self) -> Family:
        """It sets the stages of the search, and whether there is a barrier."""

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

    @property
    def is_long(self) -> bool:
        """Whether it has so many rows that the first climbs should be on a coreset."""

    @property
    def has_cusps(self) -> bool:
        """Whether a zero of the slope has a local maximum in each gap between the rows."""

    @property
    def margins(self) -> Margins: ...

    def span(self) -> Span:
        """Where the rows lie."""

    def bin_means(self) -> Floats:
        """The means of the rows between ``grid.LEVELS``, among which the maps are laid out."""

    def gaps_near(self, x: Floats, count: int) -> Floats:
        """A point in each of the gaps between distinct rows that are nearest to x."""

    def log_prior(self, maps: Floats) -> Floats:
        """At each (γ, δ) on the last axis; 0 if there is no prior."""

    def start(self) -> Floats:
        """A first guess at all parameters."""

    def screen(self, maps: Floats, parameters: Floats, stiffness: Floats | float) -> Screened:
        """Rank these rows of (γ, δ) as starts, but for the prior, given the best parameters yet."""

    def value(self, position: Floats, stiffness: Floats | float, detail: Integer | int) -> Floats:
        """The objective alone, or −inf. It is only ever traced, and JAX can take its gradient."""

    def expand(
        self,
        position: Floats,
        chart: Chart,
        stiffness: Floats | float,
        detail: Integer | int = Detail.EXACT,
    ) -> Expansion:
        """The objective to second order, at the best values of any profiled parameters."""

    def movement(self, step: Floats) -> Floats:
        """For each entry of a step in the position but the map's, the most that it moves a row."""

    def internal(self, parameters: Floats) -> Floats:
        """The likelihood's own parameters, from those that are reported."""

    def natural(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The reported parameters, and their Jacobian in the likelihood's own."""
