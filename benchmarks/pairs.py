"""Time and memory for each pair of distributions, as a batch of mixed difficulty grows."""

import time

import jax
import numpy as np
import numpyro.distributions as dist

import jaxbeta as jb

SIZES = 1_000, 10_000, 100_000


def greater(a, b, c, d, _):
    return jb.probability_greater(jb.Beta(a, b), jb.Beta(c, d))


def counts(c, d):
    return c // 1, c // 1 + d // 1


WORK = {
    "probability_greater": greater,
    "its gradient": jax.grad(lambda *columns: greater(*columns).sum(), (0, 1, 2, 3)),
    "kl_divergence": lambda a, b, c, d, u: dist.kl_divergence(jb.QBeta(a, b, u), jb.Beta(c, d)),
    "Updated.icdf": lambda a, b, c, d, u: jb.Updated(jb.QBeta(a, b, u), *counts(c, d)).icdf(u),
}


def measured(function, size):
    """Microseconds of CPU for each pair, and megabytes of temporaries in all."""
    generator = np.random.default_rng(0)
    shapes = np.exp(generator.uniform(np.log(0.4), np.log(1000), (4, size)))
    columns = np.vstack([shapes, generator.uniform(0.01, 0.99, size)]).astype(np.float32)
    program = jax.jit(function).lower(*columns).compile()
    start = time.process_time()
    results = jax.block_until_ready(program(*columns))
    seconds = time.process_time() - start
    assert np.isfinite(results).all()
    return 1e6 * seconds / size, program.memory_analysis().temp_size_in_bytes / 1e6


if __name__ == "__main__":
    print(f"{'pairs':20}", *(f"{size:>18,}" for size in SIZES))
    for name, function in WORK.items():
        cells = ("{:7.0f} µs{:5.0f} MB".format(*measured(function, size)) for size in SIZES)
        print(f"{name:20}", *cells, flush=True)
