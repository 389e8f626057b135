"""Standard errors that do not trust the model.

Read ``covariance`` first. ``sampling`` says which rows vary together, and ``clusters`` reads that.
With few clusters, the ``leverages`` of a ``working`` model correct it.
"""
