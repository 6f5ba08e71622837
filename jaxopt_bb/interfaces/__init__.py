"""The command line and its formulas."""
