"""Wrote version2/, when run with jaxbeta at commit 47c71d3. Those files must never change.

Each pickle has a JSON file beside it with what that release computed from the same object.
"""

import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import special  # noqa: F401  (a formula uses it)

import jaxbeta as jb
from tests.storage import make_version1
from tests.storage.make_version1 import POINTS

EDGES = [-9, 0, 9]
ODD_NAMES = {"x": "CD4+", "z": "yield", "shift": "0", "n": "a`b"}


def frame(rows=90):
    generator = np.random.default_rng(2)
    x, z, shift = generator.normal(size=(3, rows)).clip(-2, 2)
    y, n = generator.beta(4 * np.exp(0.3 * x), 6), generator.integers(10, 60, rows)
    latent = 0.5 * x + generator.logistic(size=rows)
    columns = {
        "y": y,
        "x": x,
        "z": z,
        "shift": shift / 10,
        "group": pd.Categorical(np.resize(["c", "a", "b"], rows), ["c", "b", "a"], ordered=True),
        "flag": z > 0,
        "school": np.arange(rows) // 6,
        "w": generator.integers(1, 4, rows),
        "holed": np.where(np.arange(rows) % 11 == 3, np.nan, z),
        "ends": np.select([latent < -1.8, latent > 1.5], [0, 1], y),
        "lo": np.floor(10 * y) / 10,
        "hi": np.ceil(10 * y) / 10,
        "n": n,
        "k": generator.binomial(n, y),
    }
    data = pd.DataFrame(columns, index=np.arange(rows)[::-1])
    return data.assign(**{odd: data[name] for name, odd in ODD_NAMES.items()})


def regressions(data):
    def regress(formula, family="beta", **options):
        return jb.regress(formula, data, family, **options)

    omitting = regress("y ~ holed + flag", weights="w", nan_policy="omit")
    return {
        "omitted": omitting,
        "clustered": omitting.sandwich("school"),
        "sampled": omitting.sandwich(sampling_weights=True),
        "weak": regress("y ~ x + group", "scbeta", prior="weak"),
        "fixed": regress("y ~ x + z", "sqbeta", fixed={"z": 0.1, "gamma": 0.4}),
        "ordered": regress("ends ~ x", boundary="ordered"),
        "masses": regress("ends ~ x", boundary="inflate", zero="x + z", one="x"),
        "intervals": regress("interval(lo, hi) ~ poly(x, 2)"),
        "rounded": regress("I(np.round(100 * y)) ~ x", bounds=(0, 100), resolution=1),
        "counts": regress("k ~ cr(x, df=3, constraints='center')", trials="n"),
        "scope": regress("y ~ special.expit(z) + pd.cut(x, EDGES) + C(w, contr.sum)"),
        "names": regress("y ~ scale(`CD4+`) + np.exp(yield) + `0` | Q('a`b')"),
        "dot": jb.regress("y ~ .", data[["y", *ODD_NAMES.values()]], "beta"),
    }


def objects():
    data, base = frame(), jb.SCBeta(2.6, 9.7, 0.34, 0.73)
    y, posterior = data.y.to_numpy(), jb.posterior(data.y[:30], "sqbeta")
    held_out = jb.compare(y, ["beta", "sqbeta"]).cross_validate(3)
    with warnings.catch_warnings(action="ignore"):
        failed = jb.fit_counts([30, 31, 29, 30, 30], 100, "beta")
    own = {
        "fit_weak": jb.fit(data.y, prior="weak"),
        "fit_prior": jb.fit(y, "sqbeta", prior={"gamma": dist.Beta(3.0, 3.0)}),
        "fit_rounded": jb.fit(y.round(2), "beta", resolution=0.01, weights=data.w),
        "failed": failed,
        "posterior": posterior,
        "posterior_inflated": jb.posterior(
            100 * data.ends, "beta", bounds=(0, 100), boundary="inflate"
        ),
        "posterior_batch": jb.posterior_batch(y.reshape(3, 30), "beta"),
        "held_out": [held_out, held_out["beta"]],
        "distributions_new": [jb.Truncated(base, 0.1, 0.5), posterior.distribution],
    }
    named = {f"regression_{name}": fit for name, fit in regressions(data).items()}
    return make_version1.objects() | own | named


def readings(name, stored):
    """Numbers that use all that the object holds, by name."""
    if name == "distributions_new":
        return {type(d).__name__: [d.log_prob(POINTS[2]), d.mean] for d in stored}
    if name == "held_out":
        return {"all": list(stored[0].values()), "one": stored[1]}
    if name == "failed":
        return {"status": stored.status, "params": list(stored.params.values())}
    if name.startswith("posterior"):
        return {
            "params": list(stored.params.values()),
            "interval": list(stored.interval().values()),
            "evidence": stored.log_evidence,
            "mean": stored.distribution.mean,
        }
    if not name.startswith("regression"):
        return make_version1.readings(name, stored)
    found = {key: getattr(stored, key) for key in ("log_likelihood", "bic", "n", "kept", "cov")}
    return found | {
        "params": list(stored.params.values()),
        "confint": list(stored.confint().values()),
        "predict": stored.predict(frame()[:9], "quantile", q=0.7),
        "fitted": stored.predict(),
        "sandwich": stored.sandwich().cov,
        "response": stored.residuals(kind="response"),
    }


if __name__ == "__main__":
    make_version1.write(objects, readings)
