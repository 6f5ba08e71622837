"""The names that `import jaxopt_bb` gives."""

from jaxopt_bb.api import find_minima, maximize, minimize, minimize_local
from jaxopt_bb.graph.enclose import enclose
from jaxopt_bb.local.cg import CG
from jaxopt_bb.local.optax_bridge import Optax, scale_by_cg
from jaxopt_bb.papers.intgo import IntGO
from jaxopt_bb.papers.mcsfilter import MCSFilter
from jaxopt_bb.papers.ssb import SSB
from jaxopt_bb.papers.stogo import StoGO
from jaxopt_bb.problem.blackbox import blackbox
from jaxopt_bb.problem.constraints import Constraint
from jaxopt_bb.results.box import Box
from jaxopt_bb.results.result import Maximum, Minima, Result, Roots, Verdict
from jaxopt_bb.results.status import Status
from jaxopt_bb.roots import find_roots
from jaxopt_bb.sampling.multistart import Multistart
from jaxopt_bb.search.settings import IntervalBB
from jaxopt_bb.simplicial.settings import SimplicialBB
from jaxopt_bb.verification import verify

__all__ = [
    "CG",
    "SSB",
    "Box",
    "Constraint",
    "IntGO",
    "IntervalBB",
    "MCSFilter",
    "Maximum",
    "Minima",
    "Multistart",
    "Optax",
    "Result",
    "Roots",
    "SimplicialBB",
    "Status",
    "StoGO",
    "Verdict",
    "blackbox",
    "enclose",
    "find_minima",
    "find_roots",
    "maximize",
    "minimize",
    "minimize_local",
    "scale_by_cg",
    "verify",
]
