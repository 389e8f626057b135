"""Normal distributions in a few dimensions, for points in columns.

The linear algebra is written out, since a library call for each of many rows would be slow.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbeta.bayes.batch_sampling.adaptive import cholesky
from jaxbeta.runtime.arrays import matmul


class Normal(NamedTuple):
    """It may have leading axes, as for the components of a mixture."""

    mean: Array
    root: Array  # the lower Cholesky factor of the covariance

    @classmethod
    def of(cls, mean: Array, covariance: Array) -> "Normal":
        return cls(mean, cholesky(covariance)[0])

    @property
    def log_scale(self) -> Array:
        return jnp.log(jnp.diagonal(self.root, axis1=-2, axis2=-1)).sum(axis=-1, keepdims=True)

    def points_at(self, deviates: Array) -> Array:
        return self.mean[..., None] + matmul(self.root, deviates)

    def deviates_of(self, points: Array) -> list[Array]:
        """One array for each coordinate."""
        deviates: list[Array] = []
        for i, row in enumerate(points):
            explained = sum(self.root[..., i, j, None] * one for j, one in enumerate(deviates))
            offsets = row - self.mean[..., i, None] - explained
            deviates.append(offsets / self.root[..., i, i, None])
        return deviates

    def log_density(self, points: Array) -> Array:
        squares = sum(one * one for one in self.deviates_of(points))
        return -(squares + len(points) * math.log(2 * math.pi)) / 2 - self.log_scale


def moments(points: Array, shares: Array) -> tuple[Array, Array]:
    """The mean and covariance under shares that sum to 1, along a last axis of both."""
    shares = shares[..., None, :]
    mean = jnp.sum(shares * points, axis=-1)
    centred = points - mean[..., None]
    return mean, jnp.asarray(matmul(shares * centred, centred.mT))
