import contextlib
import dataclasses

import jax
import numpy as np
import pytest

import jaxopt_bb as bb
from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.arrays.pytrees import is_traced
from jaxopt_bb.results.result import _StatusField
from jaxopt_bb.runtime import programs, whole_runs
from jaxopt_bb.search.engines.boxes import histories
from jaxopt_bb.search.policy import current_policy, planning_with

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")

_compiled = []


def _record(event, duration, **details):
    if event.endswith("backend_compile_duration"):
        _compiled.append(details.get("fun_name"))


jax.monitoring.register_event_duration_secs_listener(_record)


def pytest_addoption(parser):
    parser.addoption("--compiled", action="store_true", help="no interval search starts on NumPy")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests of one file, or of one method in it, share compilations, and so share a process."""
    for item in items:
        method = getattr(item, "callspec", None) and item.callspec.params.get("name_of_method")
        item.add_marker(pytest.mark.xdist_group(f"{item.path.stem}-{method or ''}"))


@pytest.fixture(autouse=True, scope="module")
def _forget_compilations():
    # Each compiled kernel holds memory mappings, of which a process gets only so many.
    yield
    programs._programs._entries.clear()
    whole_runs._whole_runs._entries.clear()
    jax.clear_caches()


@pytest.fixture
def policy():
    """Call it to change the policy for the rest of the test."""
    with contextlib.ExitStack() as stack:
        yield lambda **changes: stack.enter_context(
            planning_with(dataclasses.replace(current_policy(), **changes))
        )


@pytest.fixture
def compiled(policy):
    """Interval searches are compiled from their start."""
    policy(starts_on_host=False)


@pytest.fixture(autouse=True)
def _choose_backend(request):
    if request.config.getoption("compiled") and not request.node.get_closest_marker("on_host"):
        request.getfixturevalue("compiled")
    # Otherwise earlier tests would decide whether a search starts on NumPy.
    histories._entries.clear()


@pytest.fixture(autouse=True)
def audits_that_fired(monkeypatch):
    """A withdrawn certificate could hide a fault from a test, so it fails the test by itself."""
    fired, store = [], _StatusField.__set__

    def record(field, outcome, code):
        is_concrete = isinstance(code, np.ndarray | np.integer | jax.Array) and not is_traced(code)
        if is_concrete and (jax.device_get(code) == int(bb.Status.CONTRADICTED)).any():
            fired.append(code)
        store(field, outcome, code)

    monkeypatch.setattr(_StatusField, "__set__", record)
    yield fired
    assert not fired, "the function's own values contradict a proof"


@pytest.fixture
def standard_promotion():
    """Promotion of types as users have it."""
    with jax.numpy_dtype_promotion("standard"):
        yield


def _by_numpy(function):
    def run(*operands):
        with on_host():
            return function(*operands)

    return run


@pytest.fixture(params=[_by_numpy, jax.jit], ids=["numpy", "xla"])
def on_backend(request):
    """Wraps code that is written over `xp`, so that each backend in turn runs it."""
    return request.param


@pytest.fixture
def compilations():
    """The names of the programs compiled since the list was last cleared."""
    _compiled.clear()
    return _compiled


@pytest.fixture
def counted():
    """Wraps a function so that every point at which it really runs is recorded."""

    def wrap(fun):
        points = []

        def recording(x, *args):
            jax.debug.callback(lambda point: points.append(point), x)
            return fun(x, *args)

        return recording, points

    return wrap
