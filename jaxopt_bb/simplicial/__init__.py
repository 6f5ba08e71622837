"""Branch and bound over simplices, by longest-edge bisection."""
