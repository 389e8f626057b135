"""The recommended NumPyro model for unknown γ and δ: convergence, and simulation-based calibration.

Calibration follows Talts and others (2018): the rank of the true value among the posterior draws is
uniform if the sampler is right. Everything runs in NumPyro's default float32.
"""

import os
import sys
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import summary
from numpyro.infer import MCMC, NUTS, Predictive, init_to_value
from scipy import stats

import jaxbeta as jb
from references import datasets
from references.sweeps import CLASSES

RECOMMENDED, UNIFORM = np.array([[4.0, 4.0], [2.0, 4.0]]), np.ones((2, 2))
SITES = ("mean", "concentration", "gamma", "delta")


def model(family, priors, size, x=None):
    mean = numpyro.sample("mean", dist.Beta(2.0, 2.0))
    concentration = numpyro.sample("concentration", dist.LogNormal(2.5, 1.0))
    gamma = numpyro.sample("gamma", dist.Beta(*priors[0]))
    delta = numpyro.sample("delta", dist.Beta(*priors[1]))
    with numpyro.plate("rows", size):
        numpyro.sample("x", CLASSES[family].from_mean(mean, concentration, gamma, delta), obs=x)


@partial(jax.jit, static_argnums=0)
def chain(family, priors, x, start, key):
    strategy = init_to_value(values=start)
    kernel = NUTS(model, init_strategy=strategy, dense_mass=True, target_accept_prob=0.95)
    sampler = MCMC(kernel, num_warmup=1000, num_samples=1000, progress_bar=False)
    sampler.run(key, family, priors, len(x), x)
    return sampler.get_samples(), sampler.get_extra_fields()["diverging"]


def chains(family, priors, x, seeds):
    start = jb.fit(x, family, boundary="squeeze").init_strategy().keywords["values"]
    runs = [chain(family, priors, x, start, jax.random.key(seed)) for seed in seeds]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *runs)


def convergence(family):
    fat = datasets.bodyfat()["fat"].to_numpy()
    cases = [
        ("body fat", RECOMMENDED, fat),
        ("body fat, uniform priors", UNIFORM, fat),
        ("body fat rounded to 0.1", RECOMMENDED, np.maximum(fat.round(1), 0.05)),
    ]
    if folder := os.environ.get("JAXBETA_DATA"):
        hba1c = np.loadtxt(Path(folder) / "hba1c.csv", delimiter=",", skiprows=1)[:, 0] / 100
        cases.append(("HbA1c", RECOMMENDED, hba1c))
    for label, priors, x in cases:
        draws, diverging = chains(family, priors, x, range(4))
        table = summary(draws)
        print(
            f"{family:7}{label:26}R-hat {max(row['r_hat'] for row in table.values()):.3f}",
            f"least ESS {min(row['n_eff'] for row in table.values()):.0f}",
            f"divergences {diverging.sum()}",
            f"gamma {table['gamma']['mean']:.2f}",
            f"delta {table['delta']['mean']:.2f}",
            sep=", ",
        )


def calibration(family, repeats):
    simulate = Predictive(partial(model, family, RECOMMENDED, 251), num_samples=repeats)
    truths, ranks, troubled = jax.device_get(simulate(jax.random.key(0))), [], 0
    for index, x in enumerate(truths["x"].astype(float)):
        draws, diverging = chains(family, RECOMMENDED, x, [index])
        ranks.append([np.sum(draws[site][0, 10::10] < truths[site][index]) for site in SITES])
        troubled += diverging.any()
    tests = [stats.chisquare(np.bincount(r // 10, minlength=10)).pvalue for r in np.array(ranks).T]
    print(
        f"{family}: {troubled} of {repeats} chains had a divergence; p of uniform ranks:", end=" "
    )
    print(*(f"{site} {p:.2f}" for site, p in zip(SITES, tests, strict=True)), sep=", ", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in ("scbeta", "cbeta"):
        convergence(name)
        calibration(name, int(sys.argv[1]) if sys.argv[1:] else 200)
