"""The ways to bound or shrink a batch of boxes. None of them knows of the search."""
