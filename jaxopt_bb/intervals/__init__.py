"""Outward rounding and interval arithmetic, on NumPy and on JAX."""
