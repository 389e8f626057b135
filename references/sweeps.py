"""Errors against mpmath over seeded random parameters, for tests and the accuracy benchmark."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np

import jaxbeta as jb
from references import in_mpmath

CLASSES = {
    "beta": jb.Beta,
    "qbeta": jb.QBeta,
    "sqbeta": jb.SQBeta,
    "cbeta": jb.CBeta,
    "scbeta": jb.SCBeta,
}


def parameters(name, count, seed=0):
    """One row for each case, over the supported range, with its edges drawn often."""
    generator = np.random.default_rng(seed)

    def with_edges(values, edges):
        return np.where(generator.random(count) < 0.35, generator.choice(edges, count), values)

    shapes = [
        with_edges(np.exp(generator.uniform(np.log(0.05), np.log(1000), count)), [0.05, 1, 3, 1000])
        for _ in "ab"
    ]
    gamma = with_edges(generator.uniform(0.001, 0.999, count), [0.001, 0.5, 0.999])
    delta = with_edges(generator.uniform(0.001, 0.99, count), [0.001, 1 / 3, 0.5, 0.99])
    return np.column_stack([*shapes, gamma, delta][: len(CLASSES[name].arg_constraints)])


def cases(name, count, dtype, seed=0):
    """Rows (x, α, β, ...), with x in either far tail, anywhere, or in the bulk."""
    generator, rows = np.random.default_rng(seed + 1), parameters(name, count, seed)
    shape = [rows[:, k] if k < rows.shape[1] else default for k, default in ((2, 0.5), (3, 1 / 3))]
    bulk = np.asarray(jb.cubic.forward(generator.beta(rows[:, 0], rows[:, 1]), *shape))
    choices = [
        10 ** generator.uniform(-25, -1, count),
        1 - 10 ** generator.uniform(-7, -1, count),
        generator.random(count),
        bulk,
    ]
    x = np.clip(np.choose(generator.integers(0, 4, count), choices), 1e-25, 1 - 1e-7)
    return np.column_stack([x, rows]).astype(dtype)


def error(found, true):
    true = np.array(true, float)
    return np.abs(np.asarray(found, float) - true) / np.maximum(1, np.abs(true))


def log_tail(law, x, upper):
    """From the smaller tail, so that a logarithm close to 0 keeps its digits."""
    own, other = (law.sf, law.cdf) if upper else (law.cdf, law.sf)
    mass = own(x)
    return mp.log(mass) if mass < 0.5 else mp.log1p(-other(x))


TRUTH = {
    "log_prob": lambda law, x: law.log_prob(x),
    "log_cdf": lambda law, x: log_tail(law, x, False),
    "log_sf": lambda law, x: log_tail(law, x, True),
}


def errors(name, methods, rows, gradients):
    """Errors of each method's values on all rows, and of its gradients on the first few."""

    def evaluate(columns):
        distribution = CLASSES[name](*columns[1:])
        return jnp.stack([getattr(distribution, method)(columns[0]) for method in methods])

    def truth(method):
        return lambda x, *rest: TRUTH[method](in_mpmath.Law(name, *rest), x)

    def with_gradients(columns):
        values, backward = jax.vjp(evaluate, columns)
        return values, jax.vmap(backward)(
            jnp.eye(len(methods), dtype=values.dtype)[:, :, None] + 0 * values
        )[0]

    values, slopes = (
        jax.jit(with_gradients)(rows.T) if gradients else (jax.jit(evaluate)(rows.T), None)
    )
    assert values.dtype == rows.dtype
    points = rows.astype(float).tolist()
    value_errors = error(values, [[truth(method)(*row) for row in points] for method in methods])
    if not gradients:
        return value_errors, None
    true = [
        [
            [in_mpmath.derivative(truth(m), row, k) for row in points[:gradients]]
            for k in range(rows.shape[1])
        ]
        for m in methods
    ]
    return value_errors, error(slopes[..., :gradients], true)


def incomplete_beta_cases(count, dtype, seed=0):
    """Rows (a, b, x) with shapes from 1e-3 to 1e6, and x in the bulk or far out."""
    generator = np.random.default_rng(seed)
    a, b = 10 ** generator.uniform(-3, 6, (2, count))
    width = np.sqrt(1 / (a + 1) + 1 / (b + 1)) * generator.choice([1, 3, 20], count)
    x = 1 / (1 + (b + 1) / (a + 1) * np.exp(width * generator.normal(size=count)))
    return np.column_stack([a, b, np.clip(x, 1e-30, 1 - 2 * np.finfo(dtype).eps)]).astype(dtype)


def log_betainc(a, b, x):
    mass = in_mpmath.betainc(a, b, x)
    return mp.log(mass) if mass < 0.5 else mp.log1p(-in_mpmath.betainc(b, a, 1 - mp.mpf(x)))


def log_marginal(name, row, successes, trials):
    """log P(count) by the trapezoid rule on 400,000 logits, in extended precision."""
    law = in_mpmath.Law(name, *row)
    (a, b, c), (ra, rb, _) = (
        np.array([str(v) for v in abc], np.longdouble) for abc in (law.abc, law.mirrored_abc)
    )
    u = np.linspace(-7.5, 7.5, 400_001, dtype=np.longdouble)
    t = 3 * np.sinh(u)
    p, q = 1 / (1 + np.exp(-t)), 1 / (1 + np.exp(t))
    x, rest = p * (a + p * (b + p * c)), q * (ra + q * (rb + q * c))
    x, rest = np.where(p < q, x, 1 - rest), np.where(p < q, 1 - x, rest)
    log_joint = (
        row[0] * np.log(p)
        + row[1] * np.log(q)
        + successes * np.log(x)
        + (trials - successes) * np.log(rest)
    )
    weight = 3 * np.cosh(u) * (u[1] - u[0]) * np.exp(log_joint - log_joint.max())
    if law.tilted:
        weight *= np.where(p < q, a + p * (2 * b + 3 * c * p), ra + q * (2 * rb + 3 * c * q))
    constant = mp.log(mp.binomial(trials, successes)) - law.log_beta - mp.log(law.norm)
    return (
        float(mp.mpf(str(np.log(weight.sum()) + log_joint.max())) + constant),
        x,
        weight / weight.sum(),
    )
