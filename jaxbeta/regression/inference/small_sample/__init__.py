"""How intervals and tests allow for a finite sample.

Read ``references`` first. Their ``correction`` comes from a ``working`` model, which is ``linear``,
at its ``restricted`` estimates. Likelihood ``ratios`` and the ``drops`` of profiles also use the
``strata`` of an analysis of variance, and ``refits`` under another prior or shape.
"""
