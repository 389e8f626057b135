"""Compare the five families on the body-fat data, find a posterior, and fit a batch."""

import jax
import numpy as np
from faraway.datasets import fat

import jaxbeta as jb

# One of the 252 men has a recorded 0%, which Baker also leaves out.
comparison = jb.compare(fat.load()["brozek"] / 100, boundary="drop")
print(comparison)

comparison.plot().savefig("bodyfat.png", dpi=150)
print("\nSaved the fitted densities to bodyfat.png")

print(f"\n{jb.posterior(fat.load()['brozek'] / 100, boundary='drop')}")

samples = comparison.best.distribution.sample(jax.random.key(0), (1000, 250))
batch = jb.fit_batch(samples, "scbeta")
print(f"\nRefitting samples from the best fit. {batch}")
for name, estimates in batch.params.items():
    low, middle, high = np.quantile(estimates[batch.converged], [0.25, 0.5, 0.75])
    print(f"  {name:6} median {middle:6.3f}, quartiles {low:.3f} to {high:.3f}")
