"""Every distribution, and every pair of wrapper and base. Each is built from its first shape."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxbeta as jb
from jaxbeta.distributions.predictive import Mixture


def quickly(function):
    """``jit`` without optimising, since compiling takes nearly all of these tests' time."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def predictive(alpha):
    """As a posterior gives, with enough members for several groups."""
    spread = np.linspace(0, 1, 64)
    members = np.c_[spread, 3 + 2 * spread, 0.25 + 0 * spread, spread / 2]
    members = members + alpha[..., None, None] * np.eye(4)[0]
    log_weights = np.log((1 + spread) / np.sum(1 + spread)) + 0 * alpha[..., None]
    return Mixture("scbeta", members, log_weights)


def robust(alpha):
    """One of NumPyro's mixtures, with a member that has counts of its own."""
    parts = [jb.Updated(jb.SCBeta(alpha, 3.0, 0.25, 0.625), 2, 3), dist.Beta(1.0, 1.0)]
    return dist.MixtureGeneral(dist.Categorical(np.array([0.75, 0.25])), parts)


# Numbers other than the first shape are exact in bfloat16.
PLAIN = {
    "Beta": lambda alpha: jb.Beta(alpha, 3.0),
    "QBeta": lambda alpha: jb.QBeta(alpha, 3.0, 0.25),
    "SQBeta": lambda alpha: jb.SQBeta(alpha, 3.0, 0.25),
    "CBeta": lambda alpha: jb.CBeta(alpha, 3.0, 0.25, 0.625),
    "SCBeta": lambda alpha: jb.SCBeta(alpha, 3.0, 0.25, 0.625),
    "CubicUniform": lambda alpha: jb.CubicUniform(alpha / 8, 0.625),
    "Quadratic": lambda alpha: jb.Quadratic(alpha / 8, 0.625),
    "predictive": predictive,
}
WRAPPERS = {
    "Rescaled": lambda base: jb.Rescaled(base, -1.0, 2.5),
    "Truncated": lambda base: jb.Truncated(base, 0.25, 0.875),
    "ZeroOneInflated": lambda base: jb.ZeroOneInflated(base, 0.25, 0.125),
    "CompoundBinomial": lambda base: jb.CompoundBinomial(base, 7),
    "Updated": lambda base: jb.Updated(base, 2, 7),
}


def wrapping(wrapper, base):
    return lambda alpha: WRAPPERS[wrapper](base(alpha))


BASES = PLAIN | {
    "NumPyro's Beta": lambda alpha: dist.Beta(jnp.asarray(alpha, jnp.result_type(alpha, "f4")), 3),
    "expanded": lambda alpha: jb.Beta(alpha, 3.0).expand((1, *jnp.shape(alpha))),
    **{name: wrapping(name, PLAIN["Beta"]) for name in WRAPPERS},
    "Rescaled(ZeroOneInflated)": lambda alpha: jb.Rescaled(BASES["ZeroOneInflated"](alpha), 0, 1),
}
_NO_PRIORS = ["Quadratic", *(name for name in WRAPPERS if name != "Updated")]
_NO_PRIORS += ["Rescaled(ZeroOneInflated)"]
_REFUSES = {
    "Rescaled": ["Rescaled", "Truncated", "CompoundBinomial"],
    "Truncated": ["CompoundBinomial"],
    "ZeroOneInflated": [],
    "CompoundBinomial": _NO_PRIORS,
    "Updated": _NO_PRIORS,
}
_PAIRS = {
    (f"{wrapper}({name})", name in _REFUSES[wrapper]): wrapping(wrapper, base)
    for wrapper in WRAPPERS
    for name, base in BASES.items()
}
_PAIRS |= {
    (f"{wrapper}(robust)", False): wrapping(wrapper, robust)
    for wrapper in ("CompoundBinomial", "Updated")
}

# Truncations that keep a point mass, alone and within other wrappers.
_WITH_A_MASS = {
    "Truncated(ZeroOneInflated, to 1)": lambda base: jb.Truncated(base, 0.25),
    "Truncated(ZeroOneInflated, from 0)": lambda base: jb.Truncated(base, high=0.875),
    "Truncated(Rescaled(ZeroOneInflated), whole)": lambda base: jb.Truncated(
        WRAPPERS["Rescaled"](base)
    ),
    "ZeroOneInflated(Truncated(ZeroOneInflated))": lambda base: WRAPPERS["ZeroOneInflated"](
        jb.Truncated(base, 0.25)
    ),
    "Truncated(ZeroOneInflated(Truncated(ZeroOneInflated)))": lambda base: jb.Truncated(
        WRAPPERS["ZeroOneInflated"](jb.Truncated(base, 0.125)), 0.25
    ),
}
_PAIRS |= {
    (name, False): lambda alpha, wrap=wrap: wrap(BASES["ZeroOneInflated"](alpha))
    for name, wrap in _WITH_A_MASS.items()
}
_PAIRS["Truncated(ZeroOneInflated(predictive))", False] = lambda alpha: jb.Truncated(
    WRAPPERS["ZeroOneInflated"](predictive(alpha)), 0.25
)
REFUSED = {name: build for (name, refused), build in _PAIRS.items() if refused}
ACCEPTED = PLAIN | {name: build for (name, refused), build in _PAIRS.items() if not refused}


def some_values(d):
    """Both ends and some points between, on a first axis. Each is exact in bfloat16."""
    low, high = d.support.lower_bound, d.support.upper_bound
    inner = [1, 3, 6] if d.is_discrete else [0.3125, 0.5, 0.8125]
    return np.array([low, *inner, high], float).reshape(-1, *[1] * len(d.batch_shape))


def figures(d, values, levels, key):
    """What every distribution has, with the values and levels on a first axis."""
    at_values = {name: getattr(d, name)(values) for name in ("log_prob", "cdf", "log_sf")}
    return at_values | {"icdf": d.icdf(levels), "mean": d.mean, "sample": d.sample(key, (5,))}
