"""What a fit maximises: the likelihood of what was observed, times any prior.

Read ``problem`` first, and then ``profiled``, which serves exact values and so the batches. It
rests on ``statistics`` and ``best_shapes``. Intervals and counts take ``one_law``, a sum over rows
of the terms in ``observed/``. A regression extends that same ``rowwise`` sum.
"""
