"""An objective as outer(rest + sum of squares), in the parts that bounds and searches read."""

import dataclasses

import jax
import numpy as np

from jaxopt_bb.arrays.host import Array, on_host
from jaxopt_bb.arrays.pytrees import is_traced
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.evaluation.outputs import Outputs
from jaxopt_bb.graph.forms.squares import as_fractions, squares_in
from jaxopt_bb.graph.nodes import ONE, VARIES, Nodes
from jaxopt_bb.graph.refusals import TooLargeError

# A sum of squares counts as a fit to data if it has this many residuals for each variable, and this
# many in all. Then the squares cannot all vanish.
_RESIDUALS_PER_VARIABLE, _FEWEST_RESIDUALS = 2, 4


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """Any objective can be written so: with no squares, and with itself as the rest."""

    count: int  # of the squares
    terms: Outputs  # the rest, the numerators, any squared denominators, and then the weights
    has_denominators: bool = False
    residuals: Outputs | None = None  # None if the rest varies too
    total: Outputs | None = None  # None if nothing is applied to the sum
    outer: Outputs | None = None

    @property
    def is_overdetermined(self) -> bool:
        size = self.terms.variables.size
        return self.count >= max(_RESIDUALS_PER_VARIABLE * size, _FEWEST_RESIDUALS)

    @property
    def first_weight(self) -> int:
        return 1 + self.count * (1 + self.has_denominators)


def without_squares(objective: Outputs) -> Fit:
    return objective.derived(
        without_squares, lambda: Fit(0, objective.others(_listed(objective.nodes)))
    )


def _listed(*parts: Nodes) -> tuple[int, ...]:
    return tuple(np.concatenate([np.ravel(part) for part in parts]).tolist())


def _found(objective: Outputs) -> Fit:
    graph = objective.graph
    squares = squares_in(graph, objective.nodes, fewest=objective.variables.size)
    if squares is None:
        return without_squares(objective)
    above, below = as_fractions(graph, squares.residuals)
    has_denominators = bool((below != ONE).any())
    below = graph(ops.SQUARE, below) if has_denominators else below[:0]
    terms = objective.others(_listed(squares.rest, above, below, squares.weights))
    is_pure = not graph.traits[squares.rest] & VARIES
    residuals = objective.others(_listed(squares.residuals)) if is_pure else None
    fit = Fit(above.size, terms, has_denominators, residuals)
    if squares.outer == squares.argument[0]:
        return fit
    outer = Outputs(graph, squares.argument, squares.outer)
    return dataclasses.replace(fit, total=objective.others(_listed(squares.total)), outer=outer)


def fit_of(objective: Outputs) -> Fit:
    def found() -> Fit:
        try:
            return _found(objective)
        except TooLargeError:
            return without_squares(objective)

    return objective.derived(fit_of, found)


def fit_to_data(objective: Enclosure, lower: Array, upper: Array) -> Fit | None:
    """None unless there are many squares, and the objective rises with them in this call.

    It only chooses methods: the bounds check the signs again. So what is traced counts as 1.
    """
    fit = fit_of(objective.outputs)
    if not fit.is_overdetermined:
        return None
    known, lower, upper = jax.tree.map(
        lambda x: np.ones(x.shape, x.dtype) if is_traced(x) else np.asarray(x),
        (objective, lower, upper),
    )
    with on_host():
        inside = np.clip(
            np.nan_to_num(lower / 2 + upper / 2, nan=1, posinf=1, neginf=-1), lower, upper
        )
        if (known.of(fit.terms).computed(inside[:, None])[fit.first_weight :] < 0).any():
            return None
        if fit.outer is not None:
            one = np.ones((1, 1), lower.dtype)
            return fit if known.of(fit.outer).values(one, one * np.inf).low > -np.inf else None
    return fit
