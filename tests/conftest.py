import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")

_compiled = []


def _record(event, duration, **details):
    if event.endswith("backend_compile_duration"):
        _compiled.append(details.get("fun_name"))


jax.monitoring.register_event_duration_secs_listener(_record)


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
