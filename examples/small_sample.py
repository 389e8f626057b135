"""Draw docs/small_sample.png: three ways to fit 30 values, against the 221 that were left out."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from faraway.datasets import fat

import jaxbeta as jb

values = np.random.default_rng(0).permutation(fat.load().query("brozek > 0")["brozek"])
seen, unseen, grid = values[:30], values[30:], np.linspace(0.05, 55, 1200)
results = {
    "beta, maximum likelihood": jb.fit(seen, "beta", bounds=(0, 100)),
    "SC-beta, maximum likelihood": jb.fit(seen, bounds=(0, 100), prior=None),
    "SC-beta, posterior": jb.posterior(seen, bounds=(0, 100)),
}

figure, panels = plt.subplots(1, 3, figsize=(10, 2.8), sharey=True, layout="constrained")
for axes, (title, result) in zip(panels, results.items(), strict=True):
    axes.hist(unseen, np.arange(0, 52, 4), density=True, color="#d9d9d9", label="221 unseen")
    axes.plot(seen, 0 * seen + 0.002, "|", color="#333333", label="30 fitted")
    axes.plot(grid, np.exp(result.distribution.log_prob(grid)), color="#0072b2")
    score = result.distribution.log_prob(unseen).sum()
    axes.set(
        title=f"{title}\nlog score of the unseen: {score:.0f}", xlabel="body fat, %", xlim=(0, 55)
    )
panels[0].set_ylabel("density")
panels[0].legend(frameon=False)
figure.savefig(Path(__file__).parents[1] / "docs" / "small_sample.png", dpi=90)
