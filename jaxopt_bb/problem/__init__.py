"""What the user gave: bounds, constraints, traced functions and black boxes."""
