"""What all parts need to compute on NumPy's arrays and on JAX's alike."""
