"""Global methods that sample the box and prove nothing."""
