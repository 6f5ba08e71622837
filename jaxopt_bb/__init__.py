"""Global optimization for JAX."""

from jaxopt_bb.api import find_minima, minimize, minimize_local
from jaxopt_bb.branch_bound.interval import IntervalBB
from jaxopt_bb.branch_bound.intgo import IntGO
from jaxopt_bb.branch_bound.simplicial import SimplicialBB
from jaxopt_bb.core.blackbox import blackbox
from jaxopt_bb.core.bounds import Box
from jaxopt_bb.core.constraints import Constraint
from jaxopt_bb.core.result import Minima, Result
from jaxopt_bb.core.status import Status
from jaxopt_bb.intervals.enclosure import enclose
from jaxopt_bb.local.cg import CG
from jaxopt_bb.local.optax_bridge import Optax, scale_by_cg
from jaxopt_bb.sampling.mcsfilter import MCSFilter
from jaxopt_bb.sampling.multistart import Multistart
from jaxopt_bb.sampling.ssb import SSB
from jaxopt_bb.sampling.stogo import StoGO

__all__ = [
    "CG",
    "SSB",
    "Box",
    "Constraint",
    "IntGO",
    "IntervalBB",
    "MCSFilter",
    "Minima",
    "Multistart",
    "Optax",
    "Result",
    "SimplicialBB",
    "Status",
    "StoGO",
    "blackbox",
    "enclose",
    "find_minima",
    "minimize",
    "minimize_local",
    "scale_by_cg",
]
