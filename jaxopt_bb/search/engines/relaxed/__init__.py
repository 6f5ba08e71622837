"""Branch and bound with few, strong boxes: a linear relaxation on each. It runs on the host."""
