"""The posteriors of a batch of counts or rounded values, by importance sampling in pure JAX.

Read ``integral`` first. It follows ``sampling/``, in arrays of fixed size. ``ridge`` scans the
plain beta's posterior for a first proposal, which ``adaptive`` improves for a cubic, in the
coordinates of ``maps``. ``likelihood`` evaluates a row under many laws.
"""
