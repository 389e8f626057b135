"""Real and simulated data for the tests and benchmarks."""

import os
from pathlib import Path

import numpy as np

from references import in_numpy

# Baker's two C-beta and two SC-beta fits.
PAPER_FITS = {
    "cbeta": {
        "bodyfat": (2.6116, 10.9491, 0.3539, 0.6374),
        "hba1c": (14.6394, 19.5613, 0.0574, 0.641),
    },
    "scbeta": {
        "bodyfat": (2.6257, 9.6668, 0.339, 0.7284),
        "hba1c": (13.0853, 19.2916, 0.0405, 0.6822),
    },
}


def bodyfat():
    """Penrose, Nelson and Fisher (1985), without the one zero that Baker also leaves out."""
    from faraway.datasets import fat  # which the GPU tests do without

    frame = fat.load().query("brozek > 0")
    return frame.assign(fat=frame.brozek / 100, bmi=frame.adipos)[["fat", "bmi", "age"]]


def rrbs():
    """The samples, and methylated and total reads at 5,000 sites, from Wu and Feng's DSS."""
    import pandas as pd

    folder = Path(os.environ["JAXBETA_DATA"])
    samples = pd.read_csv(folder / "rrbs_samples.csv", index_col="sample")
    counts = pd.read_csv(folder / "rrbs.csv").rename_axis("site")
    methylated, reads = (
        counts[f"{kind}_" + samples.index].set_axis(samples.index, axis=1)
        for kind in ("methylated", "reads")
    )
    return samples, methylated, reads


def simulated_counts(rows):
    """Like ``rrbs``, with about 30 trials in a cell, and an effect of 0.3 for "cell"."""
    generator = np.random.default_rng(0)
    samples = {"case": np.arange(16) // 8, "cell": np.arange(16) % 2}
    mean = 1 / (1 + np.exp(generator.normal(0, 2, (rows, 1)) - 0.3 * samples["cell"]))
    trials = generator.poisson(30, mean.shape)
    return samples, generator.binomial(trials, generator.beta(30 * mean, 30 * (1 - mean))), trials


def simulated(shape, seed=0, parameters=PAPER_FITS["cbeta"]["bodyfat"]):
    """C-beta draws made with NumPy alone."""
    return in_numpy.forward(
        np.random.default_rng(seed).beta(*parameters[:2], shape), *parameters[2:]
    )
