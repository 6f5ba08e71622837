"""Branch and bound over boxes, written once for NumPy and for compiled code."""
