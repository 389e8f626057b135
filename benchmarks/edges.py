"""When a plain fit ends on an edge or a cliff, how often does prior="weak" predict better?"""

import warnings

import numpy as np

import jaxbeta as jb
from benchmarks.columns import other_columns, reference_columns
from benchmarks.prediction import splits

SIZES = 20, 50, 100, 200, 500, 1000, 2000


def gain_of_the_prior(train, test):
    """In the mean held-out log score; NaN unless the plain fit is on an edge or a cliff."""
    plain, test = jb.fit(train), test[~np.isnan(test)]
    if not plain.converged or not np.isnan(plain.stderr["delta"]):
        return np.nan
    return jb.fit(train, prior="weak").score(test) - plain.score(test)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    columns = reference_columns() | other_columns()
    print('values  such fits  "weak" is better   its gain: 5%, 50%, 95%')
    for size in SIZES:
        pairs = zip(*splits(columns, size)[1:], strict=True)
        gains = np.array([gain_of_the_prior(train, test) for train, test in pairs if np.ptp(train)])
        gains = gains[~np.isnan(gains)]
        spread = (f"{gain:+7.3f}" for gain in np.quantile(gains, [0.05, 0.5, 0.95]))
        print(f"{size:6}{len(gains):11}{np.mean(gains > 0):18.0%}  ", *spread, flush=True)
