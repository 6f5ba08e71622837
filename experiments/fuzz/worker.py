"""Try programs in a second process: nothing else can stop a compilation, or outlive a crash."""

import collections
import multiprocessing
from collections.abc import Callable
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

import jax

from experiments.fuzz.cases import Case
from experiments.fuzz.checks import Counts

Attempt = Callable[[Case, Counts], str | None]  # returns the failure

# Each compiled kernel holds memory mappings, of which a process gets only so many.
_PROGRAMS_BETWEEN_CLEARINGS, _COMPILED_BETWEEN_CLEARINGS = 64, 8


def _serve(connection: Connection, attempt: Attempt, platform: str | None) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_default_device", platform and jax.devices(platform)[0])
    connection.send("ready")
    programs = compiled = 0
    while True:
        case, counts = connection.recv(), collections.Counter[str]()
        connection.send((attempt(case, counts), counts))
        programs, compiled = programs + 1, compiled + (not case.numpy_only)
        if programs == _PROGRAMS_BETWEEN_CLEARINGS or compiled == _COMPILED_BETWEEN_CLEARINGS:
            jax.clear_caches()
            programs = compiled = 0


class Worker:
    """An `Attempt` with a time limit. A program that reaches it is counted as abandoned."""

    def __init__(self, attempt: Attempt, seconds: float) -> None:
        self._attempt, self._seconds = attempt, seconds
        self._process: BaseProcess | None = None

    def __call__(self, case: Case, counts: Counts) -> str | None:
        process = self._process or self._started()
        try:
            self._connection.send(case)
            if not self._connection.poll(self._seconds):
                self.close()
                counts["abandoned"] += 1
                return None
            found, own = self._connection.recv()
        except (EOFError, ConnectionError):
            self.close()
            return f"it raises no error, but its process ends with the code {process.exitcode}"
        counts.update(own)
        return found

    def _started(self) -> BaseProcess:
        context = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork.
        self._connection, other_end = context.Pipe()
        platform = getattr(jax.config.values["jax_default_device"], "platform", None)
        self._process = context.Process(target=_serve, args=(other_end, self._attempt, platform))
        self._process.start()
        other_end.close()
        self._connection.recv()  # Its imports do not count against a program's time.
        return self._process

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._connection.close()
            self._process = None
