"""Whether the search keeps an earlier revision's maxima, and how fast the posteriors are beside it.

In a clone, with JAXBETA_DATA set: ``python -m benchmarks.kept REVISION [maxima|posteriors]``.
The revision runs in a process of its own, and takes turns with this one.
"""

import itertools
import multiprocessing
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.timing import race
from references import datasets, in_numpy

FAMILIES, PRIORS = ("qbeta", "sqbeta", "cbeta", "scbeta"), (None, "weak")
SETS = {30: 666, 250: 666, 5000: 222}  # of each kind, by length


def simulated(generator, index, length):
    """In turn from the paper's fits, plain betas, and members of C-beta at random."""
    if index % 3 == 0:
        parameters = list(datasets.PAPER_FITS["cbeta"].values())[index % 2]
    elif index % 6 == 1:
        parameters = *np.exp(generator.uniform(-0.7, 4, 2)), 1 / 2, 1 / 3
    else:
        parameters = *np.exp(generator.uniform(-0.5, 3.5, 2)), *generator.random(2)
    x = in_numpy.forward(generator.beta(*parameters[:2], length), *parameters[2:])
    return x.clip(1e-12, 1 - 1e-12)


def objectives(x, family, prior):
    import jaxbeta as jb

    fit = jb.fit_batch(x, family, prior=prior)
    gamma, delta = fit.params["gamma"], fit.params.get("delta", 1 / 3)
    log_prior = 3 * np.log(gamma * (1 - gamma) * (1 - delta)) + 1.5 * np.log(delta) if prior else 0
    return np.asarray(fit.log_likelihood + log_prior)


def log_evidences(x):
    import jaxbeta as jb

    return np.asarray(jb.posterior_batch(x).log_evidence)


def maxima(earlier, seed=1):
    from benchmarks import columns

    real = [*columns.reference_columns().values(), *columns.other_columns().values()]
    generator = np.random.default_rng(seed)
    print("Within 0.05 or above (more than 0.05 above): simulated, and resampled from real columns")
    for length, count in SETS.items():
        x = [simulated(generator, index, length) for index in range(count)]
        x += [generator.choice(real[index % len(real)], length) for index in range(count)]
        for family, prior in itertools.product(FAMILIES, PRIORS):
            theirs = earlier.submit(objectives, np.array(x), family, prior)
            gains = (objectives(np.array(x), family, prior) - theirs.result()).reshape(2, count)
            shares = (f"{np.mean(g > -0.05):7.1%} ({np.mean(g > 0.05):4.1%})" for g in gains)
            print(f"{length:5} {family:7}{prior or '':5}", *shares, flush=True)


def posteriors(earlier):
    x = datasets.simulated((256, 250))
    calls = lambda: log_evidences(x), lambda: earlier.submit(log_evidences, x).result()
    gap = np.abs(calls[0]() - calls[1]()).max()
    ours, theirs = race(*calls, rounds=11)
    print(f"posterior_batch: {theirs / ours:.1f} times as fast; log evidences within {gap:.3f}")


def set_up(folder=None):
    """jaxbeta is first imported after this, from the folder if there is one."""
    import jax

    jax.config.update("jax_enable_x64", True)
    sys.path[:0] = [folder] if folder else []


if __name__ == "__main__":
    revision, *chosen = sys.argv[1:]
    set_up()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", revision, "jaxbeta"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, context, set_up, (folder,)) as earlier:
            for part in (maxima, posteriors):
                if part.__name__ in (chosen or [part.__name__]):
                    part(earlier)
