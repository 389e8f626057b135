"""How often each 95% interval holds the truth, at the paper's two C-beta fits."""

import sys
import warnings

import numpy as np

import jaxbeta as jb
from references import datasets

SIZES = {"bodyfat": 251, "hba1c": 349}
METHODS = ("wald", "profile", "bootstrap")


def covers(x, truth):
    """For each method and parameter. An interval that does not exist has missed."""
    fit = jb.fit(x, "cbeta")
    if not fit.converged:
        return None
    ends = np.array([list(fit.confint(method=method, draws=200).values()) for method in METHODS])
    return (ends[..., 0] <= truth) & (truth <= ends[..., 1])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    repeats = int(sys.argv[1]) if sys.argv[1:] else 100
    for name, truth in datasets.PAPER_FITS["cbeta"].items():
        results = [
            covers(datasets.simulated(SIZES[name], seed, truth), np.array(truth))
            for seed in range(repeats)
        ]
        converged = [result for result in results if result is not None]
        print(
            f"{name}: {len(converged)} of {repeats} fits converged; coverage of alpha, beta, "
            "gamma, delta"
        )
        for method, shares in zip(METHODS, np.mean(converged, axis=0), strict=True):
            print(f"  {method:10}", *(f"{share:.2f}" for share in shares), flush=True)
