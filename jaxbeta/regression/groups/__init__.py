"""Rows that come in groups, each with normal effects on its first predictor, integrated out.

A group's effects are Λz for a standard normal z, and a row adds its design times those. All this
runs on the host alone, since each group takes as many nodes as it needs.

Read ``grouping`` first, and then ``integral`` and ``likelihood``, which serve the fit. After it,
``posteriors`` serves predictions (``mixed_rows``), scores (``new_rows``) and ``left_out`` rows.
"""
