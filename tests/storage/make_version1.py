"""Wrote version1/, when run with jaxbeta at commit cb5cce5. Those files must never change.

Each pickle has a JSON file beside it with what that release computed from the same object.
"""

import json
import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import jaxbeta as jb

NEW_ROWS = {"x": [-1.0, 0.5], "group": ["b", "a"], "shift": [0.1, 0.0]}
POINTS = np.array([0.0, 1.0, 0.3])


def columns(generator):
    x, group = generator.normal(size=90), np.resize(["c", "a", "b"], 90)
    y = generator.beta(4 * np.exp(0.3 * x), 6)
    return {"y": y, "x": x, "group": group, "shift": generator.normal(size=90) / 10}


def objects():
    generator = np.random.default_rng(0)
    frame = columns(generator)
    y, x = frame["y"], frame["x"]
    ends = frame | {"y": 100 * np.r_[0, 0, 1, y[3:]]}
    trials = generator.integers(10, 60, 30)
    base = jb.SCBeta(2.6, 9.7, 0.34, 0.73)
    regression = jb.regress("y ~ center(x) + group | x", frame, "beta", offset="shift")
    return {
        "fit": jb.fit(y, "scbeta", fixed={"delta": 0.6}),
        "fit_inflated": jb.fit(ends["y"], "beta", bounds=(0, 100), boundary="inflate"),
        "fit_intervals": jb.fit_intervals(np.floor(10 * y) / 10, np.ceil(10 * y) / 10, "beta"),
        "fit_counts": jb.fit_counts(generator.binomial(trials, y[:30]), trials, "beta"),
        "fit_batch": jb.fit_batch(y.reshape(3, 30), "beta"),
        "comparison": jb.compare(y, ["beta", "sqbeta"]),
        "table": jb.fit_many({"a": y, "b": y[:40], "bad": [2.0] * 5}, "beta", progress=False),
        "regression": regression,
        "regression_sandwich": regression.sandwich(),
        "regression_cubic": jb.regress("y ~ np.exp(x) + C(group)", frame, "scbeta", link="probit"),
        "regression_inflated": jb.regress(
            "y ~ bs(x, df=4)", ends, "beta", "mode", bounds=(0, 100), boundary="inflate"
        ),
        "design": jb.regress_design(y, np.c_[np.ones(90), x], family="beta"),
        "test": jb.compare(y, ["beta", "sqbeta"]).tests["sqbeta", "beta"],
        "texts": [jb.Status.SPIKE, regression.summary()],
        "distributions": [
            jb.Beta(2.0, 3.0),
            jb.QBeta(2.0, 3.0, 0.2),
            jb.SQBeta(2.0, 3.0, 0.2),
            jb.CBeta(np.array([[2.0], [3.0]]), 3.0, 0.2, 0.7),
            base,
            jb.CubicUniform(0.2, 0.7),
            jb.Quadratic(0.2, 0.7),
            jb.Rescaled(base, -1.0, np.array([[2.0], [3.0]])),
            jb.ZeroOneInflated(jb.Rescaled(base, 0.0, 2.0), 0.1, 0.2),
            jb.CompoundBinomial(base, 5),
        ],
        "transform": jb.CubicTransform(0.2, 0.7),
    }


def readings(name, stored):
    """Numbers that use all that the object holds, by name."""
    if name == "distributions":
        return {type(d).__name__: [*d.log_prob(POINTS[1:]).ravel(), d.mean.sum()] for d in stored}
    if name == "transform":
        return {"forward": stored(POINTS)}
    if name == "texts":
        return {"status": int(stored[0]), "length": len(stored[1])}
    if name in ("design", "test"):
        return stored._asdict()
    if name == "comparison":
        return {"best": stored.best.aic, "test": stored.tests["sqbeta", "beta"]}
    found = {key: getattr(stored, key) for key in ("log_likelihood", "bic", "n", "status")}
    found |= {key: list(getattr(stored, key).values()) for key in ("params", "stderr")}
    if name == "table":
        return found | {"errors": len(stored.errors), "mean": stored["b"].distribution.mean}
    found["confint"] = list(stored.confint().values())
    if name.startswith("regression"):
        found["predict"] = stored.predict(NEW_ROWS, "quantile", q=0.7)
        found["sandwich"] = list(stored.sandwich().stderr.values())
        return found | {"fitted": stored.predict(), "residuals": stored.residuals()}
    if name == "fit_counts":
        found["shrunken"] = stored.shrunken
    return found | {"mean": stored.distribution.mean}


def write(objects, readings):
    jax.config.update("jax_enable_x64", True)
    for name, stored in objects().items():
        path = Path(sys.argv[1]) / name
        path.with_suffix(".pickle").write_bytes(pickle.dumps(stored, protocol=4))
        found = {k: np.asarray(v, float).tolist() for k, v in readings(name, stored).items()}
        path.with_suffix(".json").write_text(json.dumps(found) + "\n")


if __name__ == "__main__":
    write(objects, readings)
