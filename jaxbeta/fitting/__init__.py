"""One law from data, by maximum likelihood.

Read ``fit_batch`` first, and then ``solve``, which takes a ``Problem`` to its ``Estimate``. ``fit``
takes the same road in NumPy, by ``specification`` and ``eager``. ``results`` has their ``Fit``.

    inputs/        checks what users bring
    likelihoods/   what is maximised
    search/        how it is maximised
    inference/     intervals, tests and scores
    report/        summaries, advice and figures
"""
