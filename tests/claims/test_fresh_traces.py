"""A call solves the function as it is now, and compiles only for a new computation."""

import collections
import math
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb

BOX = [(-1, 2)]
OFFSET = 5.0


class Model:
    @staticmethod
    def offset():
        return OFFSET

    @property
    def shift(self):
        return OFFSET


def helper():
    return helper.offset


def set_global(value):
    sys.modules[__name__].OFFSET = value


package = types.ModuleType("package")
package.config = types.ModuleType("package.config")
numbers, queue, buffer = set(), collections.deque(maxlen=1), np.zeros(1)
view = memoryview(buffer)
# How the function reads the number, and how the number is changed.
WAYS = {
    "static method": (lambda: Model.offset(), set_global),
    "property": (lambda: Model().shift, set_global),
    "function attribute": (helper, lambda value: setattr(helper, "offset", value)),
    "submodule": (lambda: package.config.k, lambda value: setattr(package.config, "k", value)),
    "set": (lambda: max(numbers), lambda value: (numbers.clear(), numbers.add(value))),
    "deque": (lambda: queue[0], queue.append),
    "reloaded": (lambda: package.f(), lambda value: setattr(package, "f", lambda: value)),
    "memory view": (lambda: view[0], buffer.fill),
    "buffer": (lambda: jnp.asarray(buffer)[0], buffer.fill),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_change_between_calls_is_seen(way):
    read, write = WAYS[way]

    def fun(x):
        return x[0] ** 2 + read()

    for value in (5.0, 1.0):
        write(value)
        low, high = bb.enclose(fun)(np.zeros(1), np.zeros(1))
        assert low <= value <= high < low + 1e-9
        if way == "static method":
            result = bb.minimize(fun, BOX)
            assert result.certified and result.fun == pytest.approx(value, abs=1e-6)


def test_a_closure_over_a_new_number_compiles_nothing(compilations):
    def solve(offset):
        return bb.minimize(lambda x: x[0] ** 2 + offset, BOX)

    solve(2.5)
    compilations.clear()
    assert [round(float(solve(offset).fun), 5) for offset in (0.0, -7.25)] == [0, -7.25]
    assert compilations == []


def test_numbers_in_loops_branches_and_custom_derivatives_compile_nothing(compilations):
    def enclosed(k):
        def fun(x):
            looped = jax.lax.fori_loop(0, 2, lambda _, s: s * k, x)
            return jnp.where(x > k, k, jax.nn.relu(looped - k))

        return bb.enclose(fun)(2.0, 2.0)[1]

    enclosed(2.5)
    compilations.clear()
    assert float(enclosed(3.5)) == pytest.approx(21) and compilations == []


def test_the_precision_of_products_is_part_of_the_trace():
    seen = []

    def fun(x):
        seen.append(jax.default_matmul_precision.value)
        return x @ x

    for precision in ("bfloat16", "highest"):
        with jax.default_matmul_precision(precision):
            bb.enclose(fun)(np.zeros(2), np.ones(2))
        assert seen[-1] == precision


def swallowing(x):
    try:
        return math.log(x[0]) ** 2
    except Exception:
        return 1e10


@pytest.mark.exhaustive
@pytest.mark.parametrize("fun", [swallowing, lambda x: swallowing(x) + (x[0] - 1) ** 2])
def test_a_function_that_swallows_the_tracing_error_is_a_black_box(fun):
    result = bb.minimize(fun, [(0.1, 3)], max_evals=500)
    assert not result.certified and result.fun < 1e-6


def test_such_a_function_cannot_be_enclosed():
    with pytest.raises(TypeError, match="cannot trace"):
        bb.enclose(swallowing)(np.ones(1), np.ones(1))
