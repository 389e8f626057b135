"""The model in mpmath, straight from its definitions. It shares no code with the package."""

from itertools import pairwise

import mpmath as mp

mp.mp.dps = 60


def coefficients(gamma, delta):
    gamma, delta = mp.mpf(gamma), mp.mpf(delta)
    c = 6 * delta - 2
    a = 6 * delta * gamma if delta <= 0.5 else (gamma - 0.5) * mp.sqrt(3 * c * (4 - c)) + 1 + c / 2
    return a, 1 - a - c, c


def forward(p, gamma, delta):
    a, b, c = coefficients(gamma, delta)
    return p * (a + p * (b + p * c))


def slope(p, gamma, delta):
    a, b, c = coefficients(gamma, delta)
    return a + p * (2 * b + 3 * c * p)


def inverse(x, gamma, delta):
    """Bisection of log p, then Newton's method for the last digits."""
    a, b, c = coefficients(gamma, delta)
    low, high = mp.mpf(x) / 5, mp.mpf(1)
    for _ in range(70):
        p = mp.sqrt(low * high)
        low, high = (p, high) if p * (a + p * (b + p * c)) < x else (low, p)
    for _ in range(3):
        p -= (p * (a + p * (b + p * c)) - x) / (a + p * (2 * b + 3 * c * p))
    return p


def betainc(a, b, x):
    """The series DLMF 8.17.8, which has only positive terms, from the nearer side of the mean."""
    a, b, x = mp.mpf(a), mp.mpf(b), mp.mpf(x)
    if x > (a + 1) / (a + b + 2):
        return 1 - betainc(b, a, 1 - x)
    kernel = x**a * (1 - x) ** b / (a * mp.beta(a, b))
    if x > 0.9:
        return kernel * _fraction(a, b, x)
    return kernel * mp.hyp2f1(a + b, 1, a + 1, x, maxterms=10**6, maxprec=20000)


def log_beta(a, b):
    return mp.loggamma(a) + mp.loggamma(b) - mp.loggamma(mp.mpf(a) + b)


def betainc_at_any_scale(a, b, x):
    """DLMF 8.17.22 by Lentz's method, until both tails have 20 digits. It is slow on a peak."""
    a, b, x = mp.mpf(a), mp.mpf(b), mp.mpf(x)
    if x > (a + 1) / (a + b + 2):
        return 1 - betainc_at_any_scale(b, a, 1 - x)
    fraction, c, d, m, change = mp.mpf(1), mp.mpf(1), mp.mpf(0), 0, 1
    while change > mp.mpf("1e-22") * min(a, 1):
        before, odd = fraction, -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        m += 1
        for term in (odd, m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))):
            c, d = 1 + term / c, 1 / (1 + term * d)
            fraction *= c * d
        change = abs(fraction / before - 1)
    return mp.exp(a * mp.log(x) + b * mp.log1p(-x) - log_beta(a, b)) / (a * fraction)


def _fraction(a, b, x):
    """DLMF 8.17.22, for x so near 1 that the series would crawl."""
    tail = mp.mpf(1)
    for m in range(int(300 + 30 * mp.cbrt(min(a, b)) + 700 / (1 + a * (1 - x))), 0, -1):
        tail = 1 + m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m)) / tail
        tail = 1 - (a + m - 1) * (a + b + m - 1) * x / ((a + 2 * m - 2) * (a + 2 * m - 1)) / tail
    return 1 / tail


def derivative(function, point, index, step="1e-22"):
    """A central difference, exact to far below float64 at this working precision."""
    point = [mp.mpf(value) for value in point]
    h = mp.mpf(step) * point[index]
    up, down = ([*point[:index], point[index] + s * h, *point[index + 1 :]] for s in (1, -1))
    return (function(*up) - function(*down)) / (2 * h)


class Law:
    """A member of the family ``name``."""

    def __init__(self, name, alpha, beta, gamma=0.5, delta=None):
        self.name, self.tilted = name, name.startswith("s")
        self.alpha, self.beta = mp.mpf(alpha), mp.mpf(beta)
        self.map = (mp.mpf(gamma), mp.mpf(1) / 3 if delta is None else mp.mpf(delta))
        a, b, c = self.abc = coefficients(*self.map)
        self.mirrored_abc = coefficients(1 - self.map[0], self.map[1])
        weights = [a, 2 * b, 3 * c] if self.tilted else [1]
        self.terms = [weight * self._parent_moment(k) for k, weight in enumerate(weights)]
        self.weights, self.norm = weights, sum(self.terms)
        self.log_beta = log_beta(self.alpha, self.beta)

    def _parent_moment(self, k):
        return mp.fprod((self.alpha + i) / (self.alpha + self.beta + i) for i in range(k))

    def mirrored(self):
        return Law(self.name, self.beta, self.alpha, 1 - self.map[0], self.map[1])

    def _slope(self, p, q):
        """From the nearer end."""
        near, (a, b, c) = (p, self.abc) if p < q else (q, self.mirrored_abc)
        return a + near * (2 * b + 3 * c * near)

    def log_density_at(self, p, q):
        value = (self.alpha - 1) * mp.log(p) + (self.beta - 1) * mp.log(q) - self.log_beta
        return value - mp.log(self.norm if self.tilted else abs(self._slope(p, q)) or mp.eps)

    def log_prob(self, x):
        p = inverse(x, *self.map)
        return self.log_density_at(p, 1 - p)

    def _below(self, p):
        parts = (t * betainc(self.alpha + k, self.beta, p) for k, t in enumerate(self.terms))
        return sum(parts) / self.norm

    def cdf(self, x):
        return self._below(inverse(x, *self.map))

    def sf(self, x):
        return self.mirrored()._below(1 - inverse(x, *self.map))

    def moment(self, n):
        polynomial = self.weights
        for _ in range(n):
            product = [mp.mpf(0)] * (len(polynomial) + 3)
            for i, u in enumerate(polynomial):
                for j, v in enumerate(self.abc, 1):
                    product[i + j] += u * v
            polynomial = product
        return sum(u * self._parent_moment(k) for k, u in enumerate(polynomial)) / self.norm

    def central_moment(self, n):
        mean = self.moment(1)
        return sum(mp.binomial(n, k) * self.moment(k) * (-mean) ** (n - k) for k in range(n + 1))

    def expect(self, function, breaks=()):
        """E[function(x, 1 − x, p, 1 − p)] by quadrature over the logit of p."""
        (a, b, c), (ra, rb, _) = self.abc, self.mirrored_abc

        def integrand(t):
            p, q = 1 / (1 + mp.exp(-t)), 1 / (1 + mp.exp(t))
            weight = mp.exp(self.alpha * mp.log(p) + self.beta * mp.log(q) - self.log_beta)
            if self.tilted:
                weight *= self._slope(p, q)
            x, rest = p * (a + p * (b + p * c)), q * (ra + q * (rb + q * c))
            return weight / self.norm * function(x, rest, p, q)

        centre, width = mp.log(self.alpha / self.beta), mp.sqrt(1 / self.alpha + 1 / self.beta)
        points = [centre + k * width for k in (-30, -8, -3, 0, 3, 8, 30)] + [-12, 0, 12, *breaks]
        if c > 1:
            points.append(mp.log(-b / (3 * c + b)))
        with mp.workdps(20):
            spans = pairwise([-mp.inf, *sorted(points), mp.inf])
            return sum(mp.quad(integrand, span) for span in spans)
