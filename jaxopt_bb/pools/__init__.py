"""The open regions of a compiled search, whether they are boxes or simplices."""
