"""The `jaxopt-bb` command."""
