"""``fit_batch`` on the methylation counts, against a loop over ``fit_counts``."""

import time

import jax
import numpy as np

import jaxbeta as jb
from references.datasets import rrbs

IN_LOOP = 200


def seconds(call):
    """Of CPU time, once compiled; and the result."""
    call()
    start = time.process_time()
    result = jax.block_until_ready(call())
    return time.process_time() - start, result


def main():
    _, counts, trials = (np.asarray(each) for each in rrbs())
    spent, batch = seconds(lambda: jb.fit_batch(counts, "beta", trials=trials))
    print(batch, f"\nfit_batch: {1e3 * spent / len(counts):.3f} ms a row")
    print(f"confint: {1e3 * seconds(batch.confint)[0] / len(counts):.3f} ms a row")

    rows = np.flatnonzero(batch.converged)[:IN_LOOP]
    spent, singles = seconds(lambda: [jb.fit_counts(counts[i], trials[i], "beta") for i in rows])
    print(f"fit_counts: {1e3 * spent / len(rows):.1f} ms a row")
    compare(
        "fit_counts", batch[rows], *np.transpose([(f.status, f.log_likelihood) for f in singles])
    )
    traced = jax.jit(lambda k, n: jb.fit_batch(k, "beta", trials=n))(counts, trials)
    compare("float32 under jit", batch, traced.status, traced.log_likelihood)


def compare(label, batch, status, log_likelihood):
    gap = np.nanmax(np.abs(batch.log_likelihood - log_likelihood))
    differ = np.sum(batch.status != status)
    print(
        f"{label}: {differ} of {len(batch)} statuses differ; log-likelihoods by {gap:.1e} at most"
    )


if __name__ == "__main__":
    main()
