"""One design for every row of a matrix, with a prior for the concentration that the rows share.

Read ``regress_batch`` first. It pairs the ``samples``, makes a ``design``, learns the ``prior``,
and takes each row's ``estimates`` to one of ``results``. That calls ``testing`` for its
``discoveries``.
"""
