"""What the graph shows of a function: its terms, its degrees, its jumps and its ties."""
