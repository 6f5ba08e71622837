"""The tests for the local minima of a function on a box.

At a minimizer, each variable is on a face that the slope pushes it against, or its slope is zero.
And the function does not curve downward in any direction that is open both ways.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.arrays.barriers import stage, stored
from jaxopt_bb.arrays.host import Array, larger, smaller, while_loop, xp
from jaxopt_bb.arrays.pytrees import pytree, select, static
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.intervals import arithmetic, rounding
from jaxopt_bb.intervals.interval import CONTINUOUS, UNDEFINED, Interval
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.search.boxes.overflow import overflows
from jaxopt_bb.search.lists import findings, matrices, newton
from jaxopt_bb.search.lists.findings import Confirmed, Sifted
from jaxopt_bb.search.lists.matrices import Axes, diagonal, identity, middle, usable
from jaxopt_bb.search.lists.newton import System
from jaxopt_bb.search.points.verification import upper_bounds

# Only a batch of this many boxes is screened by its slopes before any Hessian is enclosed.
_FEWEST_TO_SCREEN = 256
# Epsilon inflation: a box is widened up to this many times, each time to this multiple of what the
# last try needed.
_INFLATIONS, _GROWTH = 8, 2


def _restricted(hessian: Interval, kept: Array) -> Interval:
    """The Hessian of the kept variables, with the identity's rows and columns for the others."""
    both = kept[:, None] & kept
    return hessian.each(lambda end: xp.where(both, end, identity(end)))


def _scaled_down(x: Interval, lanes: Array) -> Interval:
    """A derivative, times a factor that makes any finite number moderate, in these lanes.

    A positive factor changes no minimizer.
    """
    if xp.is_numpy and not lanes.any():
        return x
    factor = 2.0 ** -(np.finfo(x.low.dtype).maxexp // 2 + 1)
    return Interval(*select(lanes, arithmetic.scale(x, factor)[:2], x[:2]))


def _in_axes(axes: Axes, hessian: Interval) -> Interval:
    half = newton.enclosed_product(axes.rows, hessian)
    return newton.enclosed_product(axes.rows, half.each(lambda end: end.swapaxes(0, 1)))


def _widened(problem: Problem, low: Array, high: Array) -> tuple[Array, Array]:
    """Enclosures must hold a little outside a box, where a better neighbour would be."""
    lower, upper = problem.lower[:, None], problem.upper[:, None]
    return larger(rounding.down(low), lower), smaller(rounding.up(high), upper)


class _Survey(NamedTuple):
    """What the enclosures tell about some boxes."""

    values: Interval
    slopes: Interval  # unbounded where the function may not be continuous
    at_lower: Array  # [variable, lane]: the box reaches that face of the domain
    at_upper: Array
    is_smooth: Array = None  # the gradient is continuous, and the Hessian holds
    hessian: Any = None
    is_scaled: Array = None  # the Hessian is that of the function times a small factor

    @property
    def is_concave(self) -> Array:
        """Along each variable."""
        if self.hessian is None:
            return np.False_
        return self.is_smooth & (diagonal(self.hessian.high) < 0)

    @property
    def rises(self) -> Array:
        return self.slopes.low > 0

    @property
    def falls(self) -> Array:
        return self.slopes.high < 0


@stage
def _by_signs(boxes: Boxes, survey: _Survey, is_fixed: Array) -> Boxes:
    """A variable along which the function is monotone or concave must be on a face."""
    slopes, is_concave, (low, high) = survey.slopes, survey.is_concave, boxes[:2]
    # From a face where the slope is zero, a concave function falls too.
    on_lower = survey.at_lower & ~survey.falls & ~(is_concave & (slopes.high <= 0))
    on_upper = survey.at_upper & ~survey.rises & ~(is_concave & (slopes.low >= 0))
    needs_face = (survey.rises | survey.falls | is_concave) & ~is_fixed
    return boxes.narrowed(
        xp.where(needs_face & ~on_lower, high, low),
        xp.where(needs_face & ~on_upper, low, high),
        (needs_face & ~on_lower & ~on_upper).any(axis=0),
    )


def _within(boxes: Boxes, survey: _Survey, ends: tuple[Array, Array], applies: Array) -> Boxes:
    """The boxes, given `ends` that hold wherever a variable is not on a face."""
    low, high = select(
        applies, (larger(ends[0], boxes.low), smaller(ends[1], boxes.high)), boxes[:2]
    )
    is_empty = low > high
    low, high = xp.where(is_empty, np.inf, low), xp.where(is_empty, -np.inf, high)
    for face, is_reached in ((boxes.low, survey.at_lower), (boxes.high, survey.at_upper)):
        low, high = select(is_reached, (smaller(low, face), larger(high, face)), (low, high))
    return boxes.narrowed(low, high)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class MinimumTests:
    objective: Enclosure
    blocks: tuple[int, ...] = static()

    @classmethod
    def of(cls, objective: Enclosure) -> "MinimumTests":
        return cls(objective, findings.blocks_of(objective.outputs))

    def screened(self, problem: Problem, boxes: Boxes) -> Boxes:
        """On the host it pays to drop most boxes by their slopes, before any Hessian."""
        if not xp.is_numpy or boxes.bound.size < _FEWEST_TO_SCREEN:
            return boxes
        survey = self._sloped(problem, *boxes[:2], _widened(problem, *boxes[:2]))
        return _by_signs(boxes, survey, (problem.width == 0)[:, None])

    def _sloped(
        self, problem: Problem, low: Array, high: Array, wide: tuple[Array, Array]
    ) -> _Survey:
        """Narrow the boxes by their slopes alone. `wide` has the ends of the widened boxes."""
        values, slopes = self.objective.slopes(*wide)
        unknown = xp.full_like(low, np.inf)
        ends = select(values.flaws == CONTINUOUS, slopes[:2], (-unknown, unknown))
        faces = low <= problem.lower[:, None], high >= problem.upper[:, None]
        return _Survey(values, Interval(*ends), *faces)

    def _surveyed(self, problem: Problem, low: Array, high: Array) -> _Survey:
        wide = _widened(problem, low, high)
        is_smooth, hessian = self.objective.curvatures(*wide)
        is_large = ~newton.is_moderate(hessian)
        return self._sloped(problem, low, high, wide)._replace(
            is_smooth=xp.broadcast_to(is_smooth, low.shape[1:]),
            hessian=_scaled_down(hessian, is_large),
            is_scaled=is_large,
        )

    def sifted(self, problem: Problem, boxes: Boxes) -> Sifted:
        survey, is_fixed = self._surveyed(problem, *boxes[:2]), (problem.width == 0)[:, None]
        values, hessian = survey.values, survey.hessian
        is_void = (values.flaws == UNDEFINED) | overflows(values.low)
        before = boxes._replace(bound=xp.where(is_void, np.inf, larger(values.low, boxes.bound)))
        boxes = _by_signs(before, survey, is_fixed)
        centre, radius = newton.around(*boxes[:2])
        at_centre, gradient = self.objective.slopes(centre, centre)
        system = System(_scaled_down(gradient, survey.is_scaled), hessian)
        boxes = _within(
            boxes, survey, newton.moved(centre, system.solved(radius)), survey.is_smooth
        )

        # Only the variables that cannot be on a face are sure to have no slope.
        is_inner = ~survey.at_lower & ~survey.at_upper
        applies = survey.is_smooth & newton.is_moderate(hessian)
        typical = middle(inner := _restricted(hessian, is_inner))
        axes = Axes.of(typical)
        inverse = xp.where(is_inner[:, None] & is_inner, matrices.inverse(typical), 0)
        conditioned = system.transformed(inverse)
        ends = newton.moved(centre, conditioned.solved(radius))
        boxes = _within(boxes, survey, ends, applies & is_inner)
        is_saddle = applies & (diagonal(_in_axes(axes, inner).high) < 0).any(axis=0)
        boxes = boxes.narrowed(*boxes[:2], is_saddle)

        noise, shortest = newton.noise(system, centre), findings.resolution(problem, centre)
        blur = findings.blur(inverse, noise)
        finest = blur + shortest
        is_free = ~(survey.rises | survey.falls | is_fixed)
        is_dominant = conditioned.is_dominant(radius + finest)
        is_regular = (~is_inner | is_dominant) & axes.is_definite
        radius = newton.around(*before[:2])[1]
        counts = is_free & findings.is_undecided(system, radius, noise)
        shares = xp.where(survey.is_smooth, newton.shares(system, radius, counts), 1)
        shares = findings.block_by_block(shares, is_free & ~is_dominant, self.blocks)
        boxes = findings.with_scores(problem, before, boxes, shares)
        # A variable beside a face is done if the slope holds it there, or cutting shows no more.
        eps = rounding.precision(problem.dtype).eps
        was_short = before.high - before.low <= xp.where(counts, 2, eps**-0.5) * shortest
        is_short = xp.where(is_inner, boxes.high - boxes.low <= 2 * finest, ~is_free | was_short)
        # The curvature along a variable that is held on a face may overflow, and is of no account.
        is_moderate = newton.is_moderate(_restricted(hessian, is_free))
        is_regular = survey.is_smooth & is_moderate & is_regular.all(axis=0)
        is_found = is_regular & is_short.all(axis=0)
        return Sifted(boxes, centre, upper_bounds(at_centre), is_regular, is_found, blur)

    def order(self, sifted: Sifted) -> Array:
        return self.objective.computed(sifted.boxes.middle)

    def _distance(
        self, survey: _Survey, is_free: Array, x: Array, faces: Array
    ) -> tuple[Array, ...]:
        """How far the minimizer of a strictly convex box can be from x, and a Newton step to it.

        In the axes the Hessian is at least m times the identity, by Gershgorin's theorem. Then no
        point that is farther than |slope| / m from x is stationary. The distance is +inf if m is
        not positive. `faces` is -1 where x is on a lower face of the domain, and 1 on an upper.
        """
        hessian = _restricted(survey.hessian, is_free)
        axes = Axes.of(middle(hessian))
        gradient = _scaled_down(self.objective.slopes(x, x)[1], survey.is_scaled)
        curvatures = _in_axes(axes, hessian)
        others = xp.where(identity(x) > 0, 0, curvatures.magnitude).sum(axis=1)
        margins = diagonal(curvatures.low) - rounding.above_sum(others, len(x))
        least = rounding.down(margins).min(axis=0)

        # A slope that pushes x against its face only holds the minimizer nearer.
        slopes = gradient.each(lambda end: xp.where(is_free & ~(end * faces < 0), end, 0)[:, None])
        in_axes = newton.enclosed_product(axes.rows, slopes).each(lambda end: end[:, 0])
        lengths = _norms(Interval(axes.rows, axes.rows))
        distance = rounding.up(rounding.up(lengths * _norms(in_axes)) / least, rounding.QUOTIENT)
        is_convex = survey.is_smooth & newton.is_moderate(hessian) & (least > 0)

        is_moved = is_free & (slopes.magnitude[:, 0] > 0)
        inverse = matrices.inverse(middle(_restricted(hessian, is_moved)))
        step = newton.times(inverse, middle(slopes))[:, 0]
        distance = xp.where(is_convex, xp.where(is_free, distance, 0), np.inf)
        return distance, xp.where(is_convex & is_moved, usable(step), 0)

    def confirmed(self, problem: Problem, low: Array, high: Array) -> Confirmed:
        """A box on which the function is strictly convex has one minimizer of its own.

        That is a local minimizer on the domain if it is on no face of the box but the domain's.
        Variables that the slope holds on a face are left out, so they need not be convex.
        """
        lower, upper = problem.lower[:, None], problem.upper[:, None]

        def tried(carry: tuple[Array, Array, Array, Confirmed]) -> tuple[Array, ...]:
            count, x, reach, known = carry
            outer = stored(_widened(problem, smaller(x - reach, low), larger(x + reach, high)))
            survey = self._surveyed(problem, *outer)
            on_lower, on_upper = survey.at_lower & survey.rises, survey.at_upper & survey.falls
            x = stored(xp.where(on_lower, lower, xp.where(on_upper, upper, x)))
            is_free = ~(on_lower | on_upper | (lower == upper))
            faces = (x >= upper).astype(x.dtype) - (x <= lower).astype(x.dtype)
            distance, step = self._distance(survey, is_free, x, faces)
            ends = select(is_free, newton.moved(x, Interval(-distance, distance)), (x, x))
            is_inside = (survey.at_lower | (ends[0] > outer[0])) & (
                survey.at_upper | (ends[1] < outer[1])
            )
            is_proved = (is_inside & (distance < np.inf)).all(axis=0)
            ends = larger(ends[0], lower), smaller(ends[1], upper)
            whole = Boxes(*outer, reach, xp.zeros_like(x[0]))
            is_empty = _by_signs(whole, survey, lower == upper).bound == np.inf
            is_proved |= is_empty
            ends = xp.where(is_empty, np.inf, ends[0]), xp.where(is_empty, -np.inf, ends[1])
            after = xp.clip(x - step, lower, upper)
            found = Confirmed(is_proved, *ends, findings.rounded_to_zero(*ends, after), known.order)
            is_better = is_proved & (~known.is_proved | _is_narrower(found, known))
            reach = xp.where(distance < np.inf, _GROWTH * distance, 0) + rounding.few_roundings(x)
            return count + 1, after, reach, select(is_better, found, known)

        centre, radius = newton.around(low, high)
        none = Confirmed(xp.zeros(low.shape[1], bool), low, high, centre, centre[0])
        found = while_loop(
            # The second try starts from a Newton step, and so gives a narrower enclosure.
            lambda c: (c[0] < _INFLATIONS) & ((c[0] < 2) | ~c[-1].is_proved.all()),
            tried,  # type: ignore[arg-type]
            (np.int32(0), centre, radius, none),
        )[-1]
        return found._replace(order=self.objective.computed(found.x))


def _norms(vectors: Interval) -> Array:
    """No less than the Euclidean norms along the first axis."""
    size = larger(vectors.magnitude.max(axis=0), rounding.precision(vectors.low.dtype).tiny ** 0.5)
    squares = arithmetic.integer_pow(arithmetic.div(vectors, Interval(size, size)), 2)
    total = arithmetic.reduce_sum(squares._replace(flaw=None), 0).high
    return rounding.up(size * rounding.up(xp.sqrt(total), rounding.margin("sqrt", size.dtype)))


def _is_narrower(new: Confirmed, old: Confirmed) -> Array:
    return (new.high - new.low <= old.high - old.low).all(axis=0)
