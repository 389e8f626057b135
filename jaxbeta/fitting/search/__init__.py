"""The search for the best maximum of any ``protocol.Likelihood``.

Read ``protocol`` first, then ``plans``, and then ``stages``. A stage screens a ``grid`` of maps,
picks its ``starts``, and lets each ``climb`` by ``newton`` or by a ``first_order`` optimiser.
``estimate`` concludes, and ``implicit`` differentiates the conclusion in the data.
"""
