"""Where and how a search runs, as opposed to what it solves."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxopt_bb.arrays.pytrees import is_traced
from jaxopt_bb.problem.checks import check_number
from jaxopt_bb.runtime import accounts, backend, blas, clock, memory
from jaxopt_bb.runtime.accounts import Accounts
from jaxopt_bb.runtime.clock import Clock
from jaxopt_bb.runtime.progress import MaximumReport, Report
from jaxopt_bb.runtime.solver import Request

AXIS = "jaxopt_bb_streams"


def find_devices(platform: str) -> list[Any]:
    """All devices of a platform such as "cpu" or "gpu", or an error that says what there is."""
    try:
        return jax.devices(platform)
    except RuntimeError:
        present = sorted({device.platform for device in jax.devices()})
        raise ValueError(
            f"JAX finds no {platform!r} device here, only {', '.join(present)}. For an NVIDIA GPU "
            "install the extra cuda12 or cuda13, and check the driver with nvidia-smi."
        ) from None


def _as_mesh(devices: Any) -> Mesh:
    if isinstance(devices, str):
        devices = find_devices(devices)
    listed = np.ravel(devices.devices if isinstance(devices, Mesh) else devices).tolist()
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(
            f"devices must be a list such as jax.devices(), or a Mesh, not {devices!r}."
        )
    if len(set(listed)) < len(listed) or not any(
        d.process_index == jax.process_index() for d in listed
    ):
        raise ValueError("devices must be distinct, and include one of this process.")
    return Mesh(np.array(listed), (AXIS,))


@dataclasses.dataclass(frozen=True)
class RunOptions:
    mesh: Mesh | None = None
    checkpoint: Path | None = None
    progress: Any = None
    time_limit: float | None = None
    memory_limit: float | None = None
    report: type[Report | MaximumReport] = Report  # what kind of progress there is to report
    call: Any = None  # the `Call` by which a checkpoint is recognised
    clock: Clock = dataclasses.field(default_factory=Clock)
    accounts: Accounts = dataclasses.field(default_factory=Accounts)

    @classmethod
    def checked(
        cls, devices: Any, checkpoint: Any, progress: Any, time_limit: Any, memory_limit: Any
    ) -> "RunOptions":
        """The call's clock starts here."""
        if time_limit is not None:
            check_number("time_limit", time_limit)
        if is_traced(memory_limit):
            raise TypeError("memory_limit sets the sizes of arrays, so it must not be traced.")
        if memory_limit is not None:
            check_number("memory_limit", memory_limit)
        if not (progress is None or isinstance(progress, bool) or callable(progress)):
            raise TypeError(f"progress must be True, False, None or a function, not {progress!r}.")
        if not (checkpoint is None or isinstance(checkpoint, str | os.PathLike)):
            raise TypeError(f"checkpoint must be the path of a file, not {checkpoint!r}.")
        mesh = None if devices is None else _as_mesh(devices)
        path = None if checkpoint is None else Path(checkpoint)
        if callable(progress):  # It belongs to the caller's program, whatever the search sets.
            progress = backend.with_current_settings(progress)
        # Processes agree on when to stop, so none may cut a step short by its own clock.
        has_own_limit = not (is_traced(time_limit) or (mesh and mesh.is_multi_process))
        started = Clock(time_limit if has_own_limit else None)
        return cls(mesh, path, progress, time_limit, memory_limit, clock=started)

    @contextlib.contextmanager
    def in_force(self) -> Iterator[None]:
        """Meanwhile the code of this thread finds this call's clock, accounts and memory limit."""
        settings: list[tuple[Any, Any]] = [
            (clock.in_force, self.clock),
            (accounts.in_force, self.accounts),
            (memory.in_force, self.memory_limit),
        ]
        with contextlib.ExitStack() as meanwhile:
            for variable, value in settings:
                meanwhile.callback(variable.reset, variable.set(value))
            meanwhile.enter_context(clock.abandonable(False))
            meanwhile.enter_context(blas.restored_afterwards())
            yield

    @property
    def maximizes(self) -> bool:
        """Whether the objective is the user's, negated."""
        return self.report is MaximumReport

    @property
    def spans_processes(self) -> bool:
        return self.mesh is not None and self.mesh.is_multi_process

    @property
    def leads(self) -> bool:
        """Whether this process is the one that writes and shows."""
        return self.mesh is None or self.mesh.devices[0].process_index == jax.process_index()

    def applied_to(self, request: Request) -> Request:
        """NumPy can round differently on different machines, and processes must stay in step."""
        return request._replace(
            memory_limit=self.memory_limit,
            may_use_host=not self.spans_processes,
            time_limit=self.time_limit,
        )

    def on_first_device(self) -> contextlib.AbstractContextManager[Any]:
        if self.mesh is None:
            return contextlib.nullcontext()
        return jax.default_device(self.mesh.local_devices[0])

    def refuse_under_tracing(self) -> None:
        for name in ("checkpoint", "time_limit", "progress"):
            if getattr(self, name):
                raise ValueError(
                    f"{name} needs the host, so it does not work under jit or vmap. Call outside "
                    "them, or limit the run with max_evals."
                )
