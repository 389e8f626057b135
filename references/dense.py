"""Regressions with random effects in NumPy and SciPy, by the trapezoid rule on a dense grid.

Nothing here adapts: every group has the same grid. The link is the logit, and the target the mean.
"""

import numpy as np
import pandas as pd
from scipy import interpolate, special, stats

from references import in_numpy


def simulated(groups=12, size=5, sd=0.6, slope_sd=0.0, total=20.0, map_=(0.5, 1 / 3), seed=0):
    """The slope in x is 0.4, and that in the groups' own covariate w is 0.2."""
    generator, g = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    x, (w, first, second) = generator.normal(size=len(g)), generator.normal(size=(3, groups))[:, g]
    effect = sd * first + slope_sd * (0.3 * first + 0.954 * second) * x
    mean = special.expit(-0.3 + 0.4 * x + 0.2 * w + effect)
    y = in_numpy.forward(generator.beta(total * mean, total * (1 - mean)), *map_)
    n = generator.integers(10, 40, len(g))
    columns = {"y": y, "x": x, "w": w, "g": g, "n": n, "k": generator.binomial(n, y)}
    return pd.DataFrame(columns | {"effect": effect})


def linear(params, frame, title="{}"):
    columns = {"Intercept": 1.0, **frame}
    terms = (params.get(title.format(name)) for name in columns)
    return sum(b * np.asarray(x) for b, x in zip(terms, columns.values(), strict=True) if b)


class Dense:
    """The rows of ``frame`` under these parameters. Arrays have the axes node, and row or group."""

    def __init__(self, family, params, frame, group="g", slope="x", nodes=401, reach=8.0):
        self.family, self.params, self.frame = family, params, frame
        self.codes = np.unique(frame[group], return_inverse=True)[1]
        self.map = params.get("gamma", 0.5), params.get("delta", 1 / 3)
        first, *others = (params[name] for name in params if name.startswith(("sd[", "cor[")))
        z = np.linspace(-reach, reach, nodes)
        if others:
            second, cor = others
            z, other = (each.ravel() for each in np.meshgrid(z, z if abs(cor) < 1 else 0.0))
            self.effects = np.c_[first * z, second * (cor * z + np.sqrt(1 - cor**2) * other)]
            design, squares = np.c_[np.ones(len(frame)), frame[slope]], z**2 + other**2
        else:
            self.effects, design, squares = first * z[:, None], np.ones((len(frame), 1)), z**2
        self.log_prior = special.log_softmax(-squares / 2)[:, None]
        self.link = linear(params, frame) + np.asarray(frame.get("o", 0))
        self.link = self.link + self.effects @ design.T
        self.mean = special.expit(self.link)

    @property
    def laws(self):
        total = np.exp(linear(self.params, self.frame, "log_concentration[{}]"))
        if self.family == "beta":
            return total * self.mean, total * special.expit(-self.link), *self.map
        if np.ndim(total):
            return *in_numpy.shapes_with_mean(self.family, self.mean, total, *self.map), *self.map
        # With one concentration, the mean is one function of α, which a fine table inverts.
        logits = np.linspace(-25, 25, 50_001)
        shapes = total * special.expit([logits, -logits])
        links = special.logit(in_numpy.mean(self.family, *shapes, *self.map))
        rises = np.r_[True, links[1:] > np.maximum.accumulate(links)[:-1] + 1e-9]
        found = interpolate.PchipInterpolator(links[rises], logits[rises], extrapolate=False)
        logit = found(self.link)
        return total * special.expit(logit), total * special.expit(-logit), *self.map

    def densities(self, y=None):
        y = np.asarray(self.frame.y if y is None else y)
        return in_numpy.logpdf(self.family, y, *self.laws)

    def cdf(self, y):
        return in_numpy.cdf(self.family, np.asarray(y), *self.laws)

    def counts(self):
        k, n, laws = self.frame.k.to_numpy(), self.frame.n.to_numpy(), self.laws
        if self.family == "beta":
            return stats.betabinom.logpmf(k, n, *laws[:2])
        chances = [
            in_numpy.expect(self.family, lambda x: stats.binom.pmf(k, n, x), *shapes, *self.map)
            for shapes in zip(*laws[:2], strict=True)
        ]
        return np.log(chances)

    def log_masses(self, terms):
        totals = np.zeros((len(terms), self.codes.max() + 1))
        np.add.at(totals.T, self.codes, np.where(np.isnan(terms), -np.inf, terms).T)
        return self.log_prior + totals

    def log_likelihood(self, terms=None):
        masses = self.log_masses(self.densities() if terms is None else terms)
        return special.logsumexp(masses, axis=0).sum()

    def posterior(self, terms=None):
        """By node and group."""
        return special.softmax(self.log_masses(self.densities() if terms is None else terms), 0)
