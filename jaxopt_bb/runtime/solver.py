"""What the driver needs from a method."""

import abc
import dataclasses
import enum
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.arrays.pytrees import select
from jaxopt_bb.arrays.random import key_of
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.results.status import Status
from jaxopt_bb.runtime import backend, memory
from jaxopt_bb.runtime.instances import Instances

_FEWEST_IN_LOCKSTEP = 64


class Urge(enum.IntEnum):
    """How much a search on the host wants its compiled form."""

    NONE = 0
    PREPARE = 1  # compiling pays, and the host goes on meanwhile
    SWITCH = 2  # the host has done what it can in that time
    OUTGROWN = 3  # it cannot go on


class Solver(abc.ABC):
    """A method fitted to one problem: pure functions over a state of fixed shape.

    Subclasses are pytree dataclasses, whose static fields shape the compiled program. The state
    has a `tally`.
    """

    # Whether faster code for the loop is worth twice the time to compile it.
    runs_long: ClassVar[bool] = False
    # Whether it is run by NumPy, as an object of any kind and with a state of any shape. A step
    # consumes its state there too, and so may change it in place.
    runs_on_host: ClassVar[bool] = False
    takes_open_bounds: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, problem: Problem) -> Any:
        """The first state."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: Any) -> Any:
        """The next state. It never takes the evaluations past `problem.max_evals`."""

    @abc.abstractmethod
    def done(self, problem: Problem, state: Any) -> Array:
        """Whether to stop, for whatever reason."""

    @abc.abstractmethod
    def result(self, problem: Problem, state: Any) -> Any:
        """The result for any state, finished or not, with a flat `x`."""

    @property
    def name(self) -> str:
        """Of its row in the statistics. It is empty if it keeps the accounts itself."""
        return type(self).__name__.removeprefix("Host").removesuffix("Solver").lower()

    def has_ended(self, problem: Problem, state: Any) -> Array:
        """Whether it is done, or has reached the target."""
        done = self.done(problem, state)
        return done if problem.target is None else done | problem.is_reached_by(state.tally.fun)

    @property
    def burst(self) -> int:
        """How many of the method's own steps one `step` takes."""
        return 1

    def compiler_options(self, problem: Problem, *, quick: bool) -> dict[str, Any]:
        """XLA's options for a program that is not part of the caller's `jit`."""
        primitives = {name for each in problem.functions for name in each.program.primitives}
        return backend.compiler_options(quick=quick, primitives=primitives)

    def valid(self, problem: Problem) -> Array:
        """The checks that could not be made at the call, because the values were traced."""
        width = problem.width if self.takes_open_bounds else problem.upper - problem.lower
        in_order = (problem.lower <= problem.upper) & jnp.isfinite(width)
        valid = in_order.all() & (problem.max_evals > 0)
        if problem.constraints is not None and problem.constraints.given_tolerance is not None:
            valid &= (problem.constraints.given_tolerance > 0).all()
        return valid

    def next_phase(self, problem: Problem, state: Any) -> tuple["Solver", Any] | None:
        """On the host: a roomier or stronger solver and its state, if it stopped to get one."""
        return None

    def urge(self, problem: Problem, state: Any) -> Urge:
        """For a solver on the host. It depends on counted work, so that runs repeat."""
        return Urge.NONE

    def compiled(self, problem: Problem, state: Any) -> "Solver":
        """For one that has an urge: the solver that can go on from its `saved` state."""
        raise NotImplementedError

    def seconds_to_compile(self, state: Any) -> float:
        """For one that has an urge: the least time that its compiled form could take to make."""
        return 0

    def first_bytes(self, state: Any) -> int:
        """The memory of the buffers that it starts with, given its first state."""
        return memory.bytes_of(state)

    def lower_bound(self, problem: Problem, state: Any) -> Any:
        """What is proved so far."""
        return -math.inf

    def listed(self, state: Any) -> int:
        """On the host: how many entries the list has so far, for a method that keeps one."""
        return int(np.count_nonzero(np.asarray(state.archive.entries.fun) < np.inf))

    def open_share(self, problem: Problem, state: Any) -> float | None:
        """On the host: the share of the box's volume that is still to be searched, if known."""
        return None

    def obstacle(self, problem: Problem, result: Any) -> str:
        """On the host: what kept this result from a proof, and the remedy. It may be empty."""
        return ""

    def trimmed(self, state: Any) -> Any:
        """On the host: the state without what `result` will not need, so that less is compiled."""
        return state

    def saved(self, state: Any) -> Any:
        """On the host: the pytree that a checkpoint holds. Its structure is part of that format."""
        return state

    def restored(self, saved: Any) -> tuple["Solver", Any]:
        """On the host: the solver and the state for what `saved` returned."""
        return self, saved

    def resumed(self, problem: Problem, fresh: Any, saved: Any) -> tuple["Solver", Any]:
        """The same from a checkpoint. It may use up the `fresh` state of a new search."""
        return self.restored(saved)

    def with_checked_point(self, problem: Problem, state: Any) -> Any:
        """On the host: a first state, once it has evaluated and verified the point in its tally."""
        return state

    def checked(self, problem: Problem) -> tuple[Array, Problem]:
        """Whether the problem is valid, and the problem without a budget if it is not."""
        valid = self.valid(problem)
        return valid, dataclasses.replace(problem, max_evals=jnp.where(valid, problem.max_evals, 0))

    def checked_result(self, problem: Problem, state: Any) -> Any:
        valid, problem = self.checked(problem)
        result = self.result(problem, state)
        return select(valid, result, result._stopped(Status.INVALID_INPUT, void=True))

    def last_state(self, problem: Problem) -> Any:
        """The state at the end of a whole run, under `jit`."""
        valid, within = self.checked(problem)
        first = self.init(within)
        with jax.named_scope("search"):
            return lax.while_loop(
                lambda state: valid & ~self.has_ended(within, state),
                lambda state: self.step(within, state),
                first,
            )

    def run(self, problem: Problem) -> Any:
        return self.checked_result(problem, self.last_state(problem))

    @property
    def fills_a_batch(self) -> bool:
        """Whether one run keeps the device busy, so that those of a `vmap` had best take turns."""
        return False

    @property
    def fewest_together(self) -> int:
        """How many runs of a `vmap` it takes to keep one core busy."""
        return 1 if self.fills_a_batch else _FEWEST_IN_LOCKSTEP

    def run_all(self, instances: Instances) -> Any:
        """The results of a `vmap`. Only the static fields of this solver may be read."""
        each = instances.in_turn if self.fills_a_batch else instances.together
        return each(type(self).run)


class DivisibleSolver(Solver):
    """A solver whose open work can be dealt out to several streams."""

    @property
    def has_cheap_steps(self) -> bool:
        """Whether a step takes only tens of microseconds on a CPU."""
        return False

    @property
    def grows_at(self) -> Any:
        """The evaluations, over all streams, from which `next_phase` has something to offer."""
        return math.inf

    @abc.abstractmethod
    def workload(self, state: Any) -> Array:
        """How many regions are open."""

    @abc.abstractmethod
    def donate(self, state: Any, wanted: Array) -> tuple[Any, Any]:
        """The state less about half its work, if `wanted`, and that work as a packet."""

    @abc.abstractmethod
    def receive(self, state: Any, packet: Any) -> Any:
        """A state that has room for a step, with the packet's work as well."""

    @abc.abstractmethod
    def idle_copy(self, state: Any) -> Any:
        """On the host: a state with the same best point, and no work done or to do."""

    @abc.abstractmethod
    def merge(self, states: Sequence[Any]) -> Any:
        """On the host: one state that holds the work and the findings of all."""


class Request(NamedTuple):
    """What the caller asks of a method, beyond the problem."""

    tol: Any = None
    key: Any = None  # typed, or None for a fixed one
    max_minima: int | None = None  # None when the best point alone is wanted
    only_global: bool = False
    rtol: Any = None
    memory_limit: float | None = None  # in bytes; None for the default
    may_use_host: bool = True  # False if the search must be compiled from its start
    time_limit: float | None = None
    only_starts: Any = None  # flat points, as columns; `Multistart` then searches from no others
    guess: Any = None  # a flat point, from which the first local search starts
    target: Any = None  # a value at which to stop
    asks_for_sign: bool = False  # of the minimum, and not for its value

    def random_key(self) -> Array:
        return key_of(0) if self.key is None else self.key


class Method(abc.ABC):
    """The base of the settings objects that `method=` takes."""

    _takes_constraints: ClassVar[bool] = False
    _takes_integers: ClassVar[bool] = False
    _takes_open_bounds: ClassVar[bool] = False
    _lists_minima: ClassVar[bool] = False

    @abc.abstractmethod
    def _plan(self, problem: Problem, request: Request) -> tuple[Solver, int]:
        """The solver for `problem` and its default budget. Raises if it cannot take the problem."""
