"""`python -m jaxopt_bb` is the `jaxopt-bb` command."""

from jaxopt_bb.interfaces.main import run

if __name__ == "__main__":
    run()
