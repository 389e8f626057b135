"""Wrote version2_additions/, when run with jaxbeta at commit 7ba1184. Never change those files.

They are the kinds that this release added to version 2, and the distributions that it could store.
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxbeta as jb
from tests.storage import make_version1, make_version2

POINTS = np.array([[0.05], [0.3], [0.45]])


def distributions(posterior, grouped):
    base, beta = jb.SCBeta(2.6, 9.7, 0.34, 0.73), jb.Beta(2.0, 3.0)
    mixing, predictive = dist.Categorical(jnp.array([0.3, 0.7])), posterior.distribution
    stacked = dist.MixtureSameFamily(mixing, jb.CBeta(jnp.array([2.0, 9.0]), 5.0, 0.4, 0.6))
    general = dist.MixtureGeneral(mixing, [base, dist.Beta(1.0, 1.0)])
    return {
        "predictive": predictive,
        "simplified": posterior.simplified(),
        "updated": jb.Updated(jb.Updated(base, 3, 10), np.array([0, 4]), 12),
        "updated predictive": jb.Updated(predictive, 3, 10),
        "updated stacked": jb.Updated(stacked, 3, 10),
        "updated general": jb.Updated(general, 3, 10),
        "expanded": jb.Rescaled(beta.expand((2,)), -1.0, 2.0),
        "truncated": jb.Truncated(jb.Updated(beta, 1, 4), 0.01, 0.5),
        "inflated": jb.ZeroOneInflated(predictive, 0.1, 0.2),
        "grouped": grouped.predict(make_version2.frame()[:2], "distribution"),
        "counts": jb.CompoundBinomial(stacked, 12),
    }


def objects():
    data = make_version2.frame()
    shifted = data.assign(y=data.y ** np.exp(0.4 * np.sin(data.school) * (1 + data.x / 2)))
    intercepts = jb.regress("y ~ x + (1 | school)", shifted, "beta")
    counts = jb.posterior_counts(data.k[:12], data.n[:12], "beta")
    return {
        "regression_intercepts": intercepts,
        "regression_slopes": jb.regress("y ~ x + (1 + x | school)", shifted, "beta"),
        "regression_group_sandwich": intercepts.sandwich(),
        "regression_splines": jb.regress("y ~ ns(x, 3)", data, "beta"),
        "posterior_counts": counts,
        "posterior_rounded": jb.posterior(data.y[:30].round(1), "beta", resolution=0.1),
        "wald": intercepts.wald_test("x"),
        "distributions": distributions(counts, intercepts),
    }


def readings(name, stored):
    """Numbers that use all that the object holds, by name."""
    if name == "wald":
        return {"all": stored}
    if name == "distributions":
        found = {f"{key} mean": one.mean for key, one in stored.items()}
        for key, one in stored.items():
            points = np.ceil(10 * POINTS) if one.is_discrete else POINTS
            found |= {f"{key} density": one.log_prob(points), f"{key} shape": one.batch_shape}
        return found
    found = make_version2.readings(name, stored)
    if name == "posterior_counts":
        found["shrunken"] = stored.shrunken
    if name.startswith("regression") and "|" in stored.formula:
        found["effects"] = stored.group_effects()
    return found


if __name__ == "__main__":
    make_version1.write(objects, readings)
