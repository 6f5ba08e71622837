"""Move a point onto the constraints, and prove that it, or a point beside it, is feasible."""
