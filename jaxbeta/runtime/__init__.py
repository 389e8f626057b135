"""Where and how array code runs. It knows of JAX and the machine, and nothing of the beta.

Read ``arrays`` and ``loops`` first: with them one source runs in NumPy or is traced. A batch goes
through ``devices``, ``chunks`` and ``queue``, sized by ``budget``. Work on one data set runs in the
scope of ``host``. ``precision`` says when input needs ``float64`` though JAX is in float32.
``tracing``, ``sharding`` and ``fusion`` keep traced code right and quick.
"""
