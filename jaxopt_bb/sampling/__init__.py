"""Start points, multistart and evolution."""
