"""The search for the best maximum of any ``protocol.Likelihood``."""
