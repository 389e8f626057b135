"""What random effects add to inference: each group's posterior, and averages over it."""
