"""Speed and reach, beside peers in the same run."""
