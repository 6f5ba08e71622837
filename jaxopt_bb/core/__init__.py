"""What every method shares: the problem, the result, the driver."""
