"""Checks on a finished search, which can only take a success away."""
