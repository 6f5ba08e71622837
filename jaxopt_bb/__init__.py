"""Global optimization for JAX."""

from jaxopt_bb.api import minimize
from jaxopt_bb.branch_bound.simplicial import SimplicialBB
from jaxopt_bb.core.bounds import Box
from jaxopt_bb.core.result import Result
from jaxopt_bb.core.status import Status

__all__ = ["Box", "Result", "SimplicialBB", "Status", "minimize"]
