"""The largest errors against mpmath, each over max(1, |true value|), in seeded sweeps."""

from itertools import product

import jax
import mpmath as mp
import numpy as np
import numpyro.distributions as dist

import jaxbeta as jb
from references import in_mpmath, in_numpy, sweeps

jax.config.update("jax_enable_x64", True)
GRADIENT_CASES = {"float64": 60, "float32": 20}


def show(label, errors):
    print(f"{label:56}{max(np.max(part) for part in errors):.0e}", flush=True)


def distributions(dtype):
    rows = {name: sweeps.cases(name, 600, dtype, seed=7) for name in sweeps.CLASSES}
    for methods in (["log_prob"], ["log_cdf", "log_sf"]):
        values, gradients = zip(
            *(
                sweeps.errors(name, methods, cases, GRADIENT_CASES[dtype])
                for name, cases in rows.items()
            ),
            strict=True,
        )
        show(f"{', '.join(methods)}, {dtype}", values)
        show("  gradients", gradients)

    def round_trip(name, cases):
        distribution = sweeps.CLASSES[name](*cases[:, 1:].T)
        q = np.asarray(distribution.cdf(cases[:, 0]))
        covered = (q > (1e-250 if dtype == "float64" else 1e-30)) & (q < 0.99)
        return np.abs(distribution.icdf(q) / cases[:, 0] - 1)[covered]

    show(f"icdf(cdf(x)) / x - 1, {dtype}", [round_trip(*item) for item in rows.items()])


def special_functions(dtype):
    rows = sweeps.incomplete_beta_cases(500, dtype, seed=7)
    logs = [sweeps.log_betainc(*row) for row in rows.tolist()]
    errors = sweeps.error(jb.special.log_betainc(*rows.T), logs)
    moderate = rows[:, :2].min(axis=1) > 0.5
    show(f"log_betainc, {dtype}", [errors])
    show("  with both shapes above 0.5", [errors[moderate]])
    q = np.array([mp.exp(value) for value in logs], dtype)
    covered = (q > np.finfo(dtype).tiny) & (q < 0.99)
    show(
        f"betaincinv, relative, {dtype}",
        [np.abs(jb.special.betaincinv(*rows.T[:2], q) / rows[:, 2] - 1)[covered]],
    )
    gradients = jax.jit(jax.vmap(jax.grad(lambda row: jb.special.log_betainc(*row))))(rows[:40])
    true = [
        [in_mpmath.derivative(sweeps.log_betainc, row, k) for k in range(3)]
        for row in rows[:40].tolist()
    ]
    show(f"log_betainc gradients, {dtype}", [sweeps.error(gradients, true)])


def compound_binomial():
    generator, errors = np.random.default_rng(7), []
    for name in ("cbeta", "scbeta"):
        rows = sweeps.parameters(name, 80, seed=7)
        trials = generator.choice([1, 30, 2000, 100_000], 80)
        counts = np.round(trials * np.clip(generator.uniform(-0.2, 1.2, 80), 0, 1)).astype(int)
        true = [
            sweeps.log_marginal(name, *case)[0]
            for case in zip(rows, counts.tolist(), trials.tolist(), strict=True)
        ]
        errors.append(
            np.abs(
                jb.CompoundBinomial(sweeps.CLASSES[name](*rows.T), trials).log_prob(counts)
                - np.array(true)
            )
        )
    show("CompoundBinomial.log_prob, absolute, float64", errors)


def divergences():
    """Against quadrature in NumPy, and its differences along one direction."""
    generator, errors = np.random.default_rng(7), []
    for names in product(("cbeta", "scbeta"), repeat=2):
        shapes = np.exp(generator.uniform(np.log(0.3), np.log(100), (100, 2, 2)))
        pairs = np.concatenate([shapes, generator.uniform(0.01, 0.99, shapes.shape)], axis=-1)
        pairs, step = pairs.astype("float32").astype(float), generator.uniform(-1, 1, (2, 4))

        def ours(pair, names=names):
            laws = (sweeps.CLASSES[name](*row) for name, row in zip(names, pair, strict=True))
            return dist.kl_divergence(*laws)

        def truth(shift, names=names, pairs=pairs, step=step):
            return np.array([in_numpy.divergence(names, *pair + shift * step) for pair in pairs])

        near, far = (truth(k * 5e-5) - truth(-k * 5e-5) for k in (1, 2))
        true = truth(0), (8 * near - far) / 6e-4
        for dtype in GRADIENT_CASES:
            values, slopes = jax.jit(jax.vmap(jax.value_and_grad(ours)))(pairs.astype(dtype))
            errors += map(sweeps.error, (values, np.sum(slopes * step, axis=(1, 2))), true)
    for index, (dtype, label) in enumerate(product(GRADIENT_CASES, ("", "gradients of "))):
        show(f"{label}kl_divergence, {dtype}", errors[index::4])


if __name__ == "__main__":
    for dtype in GRADIENT_CASES:
        distributions(dtype)
        special_functions(dtype)
    compound_binomial()
    divergences()
