"""A few betas that stand in for a predictive's thousands of components.

The predictive is put on a grid of logits. Betas are then added one at a time, each where it would
gain most, and the EM algorithm refits them all.
"""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlogy
from scipy import special

from jaxbeta import densities
from jaxbeta.bayes.particles import Particles
from jaxbeta.distributions.predictive import BetaMixture
from jaxbeta.fitting.likelihoods.best_shapes import LogMeans, best_shapes
from jaxbeta.fitting.search.layout import Box
from jaxbeta.law import IDENTITY, Family, Law
from jaxbeta.messages import warn
from jaxbeta.numerics.elementary import log
from jaxbeta.numerics.log_sums import log_mixture
from jaxbeta.numerics.point import Point
from jaxbeta.runtime.arrays import Floats, matmul
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.tracing import jit, jit_with_static
from jaxbeta.runtime.trees import select
from jaxbeta.special.beta import log_kernel

_MOST_BETAS, _CELLS, _EM_STEPS = 32, 1024, 30
_AIM, _PROMISED = 3e-4, 2e-3  # KL divergences; the aim is less strict once there are many betas
_FARTHEST = 200  # past this logit, every log-density is a straight line
# Rows that mark runs of the cells, of many lengths. Each run overlaps half of the next.
_STRETCHES = np.array(
    [
        np.abs((np.arange(_CELLS) + 0.5) / _CELLS * count - middle) < 1
        for count in 2 ** np.arange(1, 8)
        for middle in range(1, count)
    ]
)


def simplified(particles: Particles) -> BetaMixture:
    """Each row of a batch gets its own betas, and as many idle ones as make the counts equal."""
    *batch, count = particles.log_weights.shape
    rows = np.asarray(particles.points, float).reshape(-1, count, particles.points.shape[-1])
    weights = np.asarray(particles.log_weights, float).reshape(-1, count)
    with host_scope():
        fits = list(map(partial(_fitted, particles.family), rows, weights))
    if not (worst := np.max([fit.divergence for fit in fits], initial=0)) <= _PROMISED:
        message = (
            f"No few betas come within {_PROMISED} of the predictive in KL divergence: they are "
            f"{worst:.2g} from it. Use the posterior's distribution."
        )
        if not batch:
            raise ValueError(message)
        warn(f"{message} The rows for which that is so are NaN.")
        fits = [fit if fit.divergence <= _PROMISED else _NO_FIT for fit in fits]
    most = 1 + max((i for fit in fits for i in np.flatnonzero(fit.betas.shares > 0)), default=0)
    table = np.reshape([fit.betas for fit in fits], (*batch, len(_Betas._fields), _MOST_BETAS))
    shares, alpha, beta = np.moveaxis(table[..., :most], -2, 0).astype(particles.points.dtype)
    components = np.stack(
        [alpha, beta, *(np.full_like(alpha, value) for value in IDENTITY)], axis=-1
    )
    with np.errstate(divide="ignore"):
        return BetaMixture("beta", cast(Array, components), np.log(shares), validate_args=False)


class _Betas(NamedTuple):
    shares: Array
    alpha: Array
    beta: Array


class _Fit(NamedTuple):
    betas: _Betas
    divergence: float


_NO_FIT = _Fit(_Betas(*np.full((len(_Betas._fields), _MOST_BETAS), np.nan)), 0)


class _Grid(NamedTuple):
    """Cells along the logit. ``logs`` holds their log p and log q, less those of the origin."""

    widths: Floats
    density: Floats
    origin: Point
    logs: Floats  # at each cell's middle
    mean_logs: Floats  # over each cell, so that no beta can be narrower than one
    greatest_shape: float  # mass that is all at one end would send the other's shape to infinity

    @classmethod
    def of(cls, family: Family, laws: np.ndarray, log_weights: np.ndarray) -> "_Grid":
        """The cells widen away from the middle. They are then cut again to follow the mass."""

        def density_at(edges: np.ndarray) -> np.ndarray:
            return np.asarray(_density(family, laws, log_weights, (edges[1:] + edges[:-1]) / 2))

        middle, scale = map(float, _middle_and_scale(family, laws))
        before, after = 20 + 12 / np.quantile(laws[:, :2], 0.001, axis=0)
        steps = np.linspace(-np.arcsinh(before / scale), np.arcsinh(after / scale), _CELLS + 1)
        edges = middle + scale * np.sinh(steps)
        masses = density_at(edges) * np.diff(edges)
        passed = np.append(0, np.cumsum(masses / masses.sum() + 1 / _CELLS))
        edges = middle + scale * np.sinh(np.interp(np.linspace(0, 2, _CELLS + 1), passed, steps))
        logits, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)

        def logs_at(logit: np.ndarray) -> np.ndarray:
            return special.log_expit([logit, -logit]) - special.log_expit([[middle], [-middle]])

        mean_logs = (logs_at(logits - widths / 12**0.5) + logs_at(logits + widths / 12**0.5)) / 2
        origin = Point(special.expit(middle), special.expit(-middle), cast(Array, middle))
        greatest = max(1e10, 100 * laws[:, :2].max())
        return cls(widths, density_at(edges), origin, logs_at(logits), mean_logs, greatest)

    def best_shapes(self, masses: Array) -> tuple[Array, Array]:
        """The likeliest beta for each row of masses on the cells."""
        means = matmul(masses, self.mean_logs.T) / masses.sum(axis=1, keepdims=True)
        box = Box(jnp.zeros(2), jnp.full(2, self.greatest_shape))
        solve = jax.vmap(lambda logs: best_shapes(LogMeans(self.origin, logs), None, box, 1e-4))
        alpha, beta = solve(means).T
        return alpha, beta

    def densities(self, alpha: Array, beta: Array) -> Array:
        """A row for each beta."""
        at_origin = log_kernel(alpha, beta, self.origin)[:, None]
        return jnp.exp(at_origin + alpha[:, None] * self.logs[0] + beta[:, None] * self.logs[1])


@jit_with_static(0)
def _middle_and_scale(family: Family, laws: Floats) -> tuple[Array, Array]:
    """The median of the components' central logits, and their median distance from it."""
    law = family.law(*laws.T)
    logits = law.push(Point.of(*law.beta_mean)).logit
    middle = jnp.median(logits)
    return middle, jnp.median(jnp.abs(logits - middle)) + 1e-9


@jit_with_static(0)
def _density(family: Family, laws: Floats, log_weights: Floats, logit: Floats) -> Array:
    components, weights = family.law(*laws.T[..., None]), jnp.asarray(log_weights)[:, None]
    return jnp.exp(log_mixture(_log_density_of_logit, components, weights, jnp.asarray(logit)))


def _log_density_of_logit(law: Law, logit: Array) -> Array:
    near = jnp.clip(logit, -_FARTHEST, _FARTHEST)
    x, beyond = Point.from_logit(near), logit - near
    value = densities.log_density(law, *law.pull(x)) + jnp.log(x.p * x.q)
    return value + beyond * jnp.where(beyond < 0, law.alpha, -law.beta)


def _fitted(family: Family, laws: np.ndarray, log_weights: np.ndarray) -> _Fit:
    if np.isnan(log_weights).any():
        return _NO_FIT
    grid = _Grid.of(family, laws, log_weights)
    betas, divergence = jax.device_get(_grown(grid))
    return _Fit(betas, float(divergence))


class _Growth(NamedTuple):
    betas: _Betas
    fitted: Array  # their density
    used: Array | int


@jit
def _grown(grid: _Grid) -> tuple[_Betas, Array]:
    masses, tiny = grid.density * grid.widths, jnp.finfo(float).tiny

    def divergence(fitted: Array) -> Array:
        """In a form with no negative term, which the grid's error hardly moves."""
        ratios = xlogy(grid.density, grid.density) - grid.density * jnp.log(fitted + tiny)
        return jnp.sum(grid.widths * (ratios - grid.density + fitted))

    def refit(_: Array, now: _Growth) -> _Growth:
        """One step of the EM algorithm. An idle beta follows the whole, and keeps no share."""
        parts = now.betas.shares[:, None] * grid.densities(*now.betas[1:])
        fitted = parts.sum(axis=0)
        own = parts / (fitted + tiny) * masses
        shares = own.sum(axis=1) / own.sum()
        shapes = grid.best_shapes(jnp.where(shares[:, None] > 0, own, masses))
        shapes = select(jnp.isfinite(jnp.add(*shapes)), shapes, now.betas[1:])
        return _Growth(_Betas(shares, *shapes), fitted, now.used)

    def grow(now: _Growth) -> _Growth:
        added = _best_addition(grid, now.fitted)
        added = added._replace(shares=jnp.where(now.used == 0, 1, added.shares))
        betas = now.betas._replace(shares=now.betas.shares * (1 - added.shares))
        betas = _Betas(*(old.at[now.used].set(new) for old, new in zip(betas, added, strict=True)))
        return lax.fori_loop(0, _EM_STEPS, refit, _Growth(betas, now.fitted, now.used + 1))

    def goes_on(now: _Growth) -> Array:
        aim = _AIM * jnp.maximum(now.used / 10, 1)
        return (now.used < _MOST_BETAS) & (divergence(now.fitted) > aim)

    idle = _Betas(jnp.zeros(_MOST_BETAS), jnp.ones(_MOST_BETAS), jnp.ones(_MOST_BETAS))
    done = lax.while_loop(goes_on, grow, _Growth(idle, jnp.zeros(_CELLS), 0))
    return done.betas, divergence(done.fitted)


def _best_addition(grid: _Grid, fitted: Array) -> _Betas:
    """Each candidate fits the mass that is lacking in one run of cells, and has that mass."""
    lacking = jnp.maximum(grid.density - fitted, 0) * grid.widths
    at_worst = jnp.abs(jnp.arange(_CELLS) - jnp.argmax(lacking)) < 2 ** np.arange(5)[:, None]
    parts = jnp.vstack([_STRETCHES, at_worst]) * lacking
    shares, shapes = jnp.minimum(parts.sum(axis=1), 0.5), grid.best_shapes(parts)
    with_each = fitted + shares[:, None] * (grid.densities(*shapes) - fitted)
    scores = matmul(log(with_each + jnp.finfo(float).tiny), grid.density * grid.widths)
    best = jnp.nanargmax(scores - matmul(with_each, grid.widths))
    return _Betas(shares[best], shapes[0][best], shapes[1][best])
