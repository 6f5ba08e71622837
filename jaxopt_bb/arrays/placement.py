"""The device on which compiled code runs."""

from typing import Any, TypeVar

import jax

T = TypeVar("T")


def current_device() -> Any:
    """The device on which new computations run."""
    device = jax.default_device.value
    return (
        jax.local_devices(backend=device)[0]
        if device is None or isinstance(device, str)
        else device
    )


def on_cpu() -> bool:
    return current_device().platform == "cpu"


def placed(tree: T) -> T:
    """The arrays on the device. On a CPU a compiled call takes NumPy arrays faster as they are."""
    guard = getattr(jax.config, "jax_transfer_guard_host_to_device", None)
    return tree if on_cpu() and guard in (None, "allow") else jax.device_put(tree)
