import jax
import pytest

from jaxopt_bb.runtime import programs

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")

_compiled = []


def _record(event, duration, **details):
    if event.endswith("backend_compile_duration"):
        _compiled.append(details.get("fun_name"))


jax.monitoring.register_event_duration_secs_listener(_record)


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
    programs._whole_runs._entries.clear()
    jax.clear_caches()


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
