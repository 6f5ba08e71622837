"""The test problems of the five papers, as pure JAX, with their misprints corrected."""
