"""Global optimization for JAX."""

from jaxopt_bb.api import minimize, minimize_local
from jaxopt_bb.branch_bound.simplicial import SimplicialBB
from jaxopt_bb.core.bounds import Box
from jaxopt_bb.core.constraints import Constraint
from jaxopt_bb.core.result import Result
from jaxopt_bb.core.status import Status
from jaxopt_bb.local.cg import CG
from jaxopt_bb.local.optax_bridge import Optax, scale_by_cg

__all__ = [
    "CG",
    "Box",
    "Constraint",
    "Optax",
    "Result",
    "SimplicialBB",
    "Status",
    "minimize",
    "minimize_local",
    "scale_by_cg",
]
