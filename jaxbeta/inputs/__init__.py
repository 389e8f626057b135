"""What users bring, checked and turned into NumPy arrays. Nothing here uses JAX."""
