"""Branch and bound over simplices and boxes."""
