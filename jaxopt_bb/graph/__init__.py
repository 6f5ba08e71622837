"""A problem's functions as one graph of scalar operations, with its derivatives and enclosures."""
