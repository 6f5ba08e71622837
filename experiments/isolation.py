"""Run work in a process of its own, so that neither a crash nor a hang takes the caller along."""

import multiprocessing
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, TypeVar

T = TypeVar("T")


class WorkError(Exception):
    """The work raised, crashed or ran out of time. The message says which."""


def _answer(work: Callable[[], Any], pipe: Connection) -> None:
    try:
        pipe.send((work(), None))
    except (Exception, SystemExit):
        pipe.send((None, traceback.format_exc()))


def isolated(work: Callable[[], T], seconds: float) -> T:
    """The value of `work()`. Both must be picklable."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_answer, args=(work, sender))
    process.start()
    sender.close()
    try:
        if not receiver.poll(seconds):
            raise WorkError(f"It was stopped after {seconds:g} s. --item-limit allows more.")
        value, error = receiver.recv()
    except EOFError:
        process.join()
        raise WorkError(f"Its process died with the exit code {process.exitcode}.") from None
    finally:
        receiver.close()
        process.kill()
        process.join()
    if error is not None:
        raise WorkError(error.strip())
    return value
