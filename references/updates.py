"""A prior times a binomial likelihood, by brute force in NumPy: 30,000 panels over logit p."""

import numpy as np
from scipy import special, stats

from references import in_numpy

_EDGES = 3 * np.sinh(np.linspace(-7.5, 7.5, 30_001))
_NODES, _WEIGHTS = special.roots_legendre(6)


class Member:
    """One family's law, given counts."""

    def __init__(self, family, row, successes=0, trials=0):
        self.family, self.row = family, (*row, *(0.5, 1 / 3)[len(row) - 2 :])
        self.successes, self.trials = successes, trials
        self.log_marginal = self.log_integral()

    def _logs(self, logit):
        """log x, log(1 − x), and the log of the joint density of the count and the logit."""
        (alpha, beta, gamma, delta), k, n = self.row, self.successes, self.trials
        log_p, log_q = special.log_expit(logit), special.log_expit(-logit)
        near, is_low = np.exp(np.minimum(log_p, log_q)).clip(1e-100), logit < 0
        a, b, c = in_numpy.coefficients(np.where(is_low, gamma, 1 - gamma), delta)
        log_near = np.minimum(log_p, log_q) + np.log(a + near * (b + near * c))
        log_far = np.log1p(-np.exp(log_near))
        log_x, log_rest = np.where(is_low, [log_near, log_far], [log_far, log_near])
        joint = alpha * log_p + beta * log_q - special.betaln(alpha, beta)
        if self.family[0] == "s":
            joint += np.log(np.maximum(a + near * (2 * b + 3 * c * near), 1e-300))
            joint -= np.log(sum(in_numpy._mixture(self.family, *self.row)))
        binomial = k * log_x + (n - k) * log_rest - special.betaln(k + 1, n - k + 1) - np.log(n + 1)
        return log_x, log_rest, joint + binomial

    def nodes(self, low=-np.inf, high=np.inf):
        """``_logs`` between two logits, with each node's weight in the last."""
        graded = [end + s * 0.8 ** np.arange(90) for end in (low, high) for s in (-1, 1)]
        edges = np.concatenate([_EDGES, [low, high], *graded])
        edges = np.unique(edges[np.isfinite(edges)].clip(low, high))
        widths = np.diff(edges)[:, None]
        log_x, log_rest, joint = self._logs((edges[:-1, None] + widths * (_NODES + 1) / 2).ravel())
        return log_x, log_rest, joint + np.log(widths * _WEIGHTS / 2).ravel()

    def log_integral(self, low=-np.inf, high=np.inf):
        return special.logsumexp(self.nodes(low, high)[2])

    def log_tails(self, x):
        gamma, delta = self.row[2:]
        near = in_numpy.inverse(np.minimum(x, 1 - x), gamma if x < 0.5 else 1 - gamma, delta)
        cut = special.logit(near) * (1 if x < 0.5 else -1)
        return (
            np.array([self.log_integral(high=cut), self.log_integral(low=cut)]) - self.log_marginal
        )

    def log_prob(self, x):
        log_binomial = stats.binom.logpmf(self.successes, self.trials, x)
        alpha, beta, gamma, delta = self.row
        from_nearer_end = (x, *self.row) if x < 0.5 else (1 - x, beta, alpha, 1 - gamma, delta)
        return in_numpy.logpdf(self.family, *from_nearer_end) + log_binomial - self.log_marginal

    def expect(self, function):
        log_x, _, logs = self.nodes()
        return np.exp(logs - self.log_marginal) @ function(np.exp(log_x))


class Posterior:
    """From a mixture, given as (weight, family, row) for each component."""

    def __init__(self, components, successes=0, trials=0):
        self.members = [Member(family, row, successes, trials) for _, family, row in components]
        logs = np.log([w for w, *_ in components]) + [m.log_marginal for m in self.members]
        self.log_marginal, self.shares = special.logsumexp(logs), special.softmax(logs)

    def log_prob(self, x):
        return special.logsumexp([m.log_prob(x) for m in self.members], b=self.shares)

    def log_tails(self, x):
        logs = np.array([m.log_tails(x) for m in self.members])
        return special.logsumexp(logs, axis=0, b=self.shares[:, None])

    def expect(self, function):
        return self.shares @ [m.expect(function) for m in self.members]
