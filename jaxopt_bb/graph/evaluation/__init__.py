"""Evaluating the graph in groups: on boxes, at points, and with twice the digits."""
