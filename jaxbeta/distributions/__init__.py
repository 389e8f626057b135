"""The NumPyro distributions. Their methods are a line or two, and call ``properties``.

Read ``families`` first, and then ``base``. ``rescaled``, ``inflated`` and ``truncated`` are built
on ``wrapper`` and ``masses``, and predictives and updates on ``mixtures``. ``pytree`` keeps them
all safe under JAX's transformations.
"""

from jaxbeta.distributions import kl as kl
