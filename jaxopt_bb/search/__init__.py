"""Branch and bound over boxes, and what it shares with that over simplices."""
