import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_bb.problem.bounds import flatten_bounds
from jaxopt_bb.problem.tracing import trace

X, _, LAYOUT = flatten_bounds([(1, 2), (2, 3)])
SHIFT = 1.0


def traced(fun, *args):
    return trace(fun, args, LAYOUT, X.dtype).function


def test_new_values_of_arguments_give_the_same_program():
    def fun(x, scale, table):
        return scale * x[0] + table["offset"]

    first, second = traced(fun, 2.0, {"offset": 1}), traced(fun, 5.0, {"offset": 2})
    assert first.program is second.program and (first(X), second(X)) == (3, 7)


def test_a_changed_global_is_noticed(monkeypatch):
    def fun(x):
        return x[0] + SHIFT

    assert traced(fun)(X) == 2
    monkeypatch.setitem(globals(), "SHIFT", 5.0)
    assert traced(fun)(X) == 6


def test_changes_in_place_are_noticed():
    @dataclasses.dataclass
    class Model:
        data: np.ndarray
        options: dict

        def loss(self, x):
            return x @ (2 * self.data) + self.options["offset"]

    model = Model(np.ones(2), {"offset": 0.0})
    assert traced(model.loss)(X) == 6
    model.data[0] = 3
    assert traced(model.loss)(X) == 10
    model.options["offset"] = 1.0
    assert traced(model.loss)(X) == 11
    assert traced(Model(np.zeros(2), {"offset": 4.0}).loss)(X) == 4


def test_equal_computations_are_one_program_and_others_are_not():
    def closure(data, power):
        return lambda x: jnp.sum((x - data) ** power)

    first, second = traced(closure(np.zeros(2), 2)), traced(closure(np.ones(2), 2))
    assert first.program == second.program and (first(X), second(X)) == (5, 1)
    assert first.program != traced(closure(np.zeros(2), 4)).program
    assert [traced(lambda x, k=k: x[0] * k)(X) for k in (1e-30, 2e-30)] == [1e-30, 2e-30]


def test_programs_with_python_code_inside_are_never_confused():
    def calling(python):
        return lambda x: jax.pure_callback(python, jax.ShapeDtypeStruct((), x.dtype), x)

    assert traced(calling(np.min)).program != traced(calling(np.max)).program


def test_arguments_may_set_shapes_or_be_no_arrays_at_all():
    def fun(x, count, name):
        return getattr(jnp, name)(x[:count])

    assert [traced(fun, *args)(X) for args in [(1, "sum"), (2, "sum"), (2, "max")]] == [1, 3, 2]


@pytest.mark.parametrize(
    ("fun", "complaint"),
    [
        (lambda x: x, r"shape \(2,\)"),
        (lambda x: (x[0], x[1]), "tuple"),
        (lambda x: None, "NoneType"),
        (lambda x: jnp.fft.fft(x)[0], "complex"),
        (lambda x: np.sin(x).sum(), "bb.blackbox"),
        (lambda x: math.sin(x[0]), "bb.blackbox"),
        (lambda x: x[0] if x[0] > 0 else x[1], "jnp.where"),
        ("x**2", "must be a function"),
    ],
)
def test_a_bad_objective_says_what_is_wrong(fun, complaint):
    with pytest.raises(TypeError, match=complaint):
        traced(fun)
