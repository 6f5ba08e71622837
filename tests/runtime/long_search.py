"""A search whose tree does not depend on the order of work, also as a program to be killed."""

import json
import os
import signal
import sys

import jax
import numpy as np

import jaxopt_bb as bb
from jaxopt_bb.runtime import driver, mesh, watch


def slope(x, tilt=1.0):
    return tilt * x[0] + x[1] + x[2]


def search(tol=0.1, **options):
    """The minimum is the corner 0, so any region that was lost shows in the count of nodes."""
    options = {
        "fun": slope,
        "bounds": [(0, 1)] * 3,
        "method": bb.SimplicialBB(40, "first", batch=32),
    } | options
    return bb.minimize(**options, tol=tol)


def die_during_second_save():
    saves, sync = [], os.fsync

    def sync_or_die(descriptor):
        saves.append(descriptor)
        if len(saves) == 2:
            os.ftruncate(descriptor, 100)
            os.kill(os.getpid(), signal.SIGKILL)
        sync(descriptor)

    os.fsync = sync_or_die


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plan = json.loads(sys.argv[1])
    if "address" in plan:
        address = plan["address"]
        jax.distributed.initialize(address, 2, plan["process"], coordinator_bind_address=address)
    # Look up at fixed steps, so that the moment of death does not depend on the machine.
    driver._CHEAP_STEPS_ALONE = 128
    mesh.paced = lambda *_: 128
    watch._SECONDS_BETWEEN_DISPLAYS = 0
    watch._FIRST_SAVE_INTERVAL = watch._LONGEST_SAVE_INTERVAL = 0
    if plan.get("die_saving"):
        die_during_second_save()

    if plan.get("ends_alone"):
        # As if its device had rounded differently, this process needs no division.
        driver._STEPS_ALONE = 10**9

    def maybe_die(report):
        if report.nodes > plan.get("die_after", np.inf):
            os.kill(os.getpid(), signal.SIGKILL)

    devices = jax.devices() if "address" in plan else None
    try:
        result = search(checkpoint=plan["checkpoint"], devices=devices, progress=maybe_die)
        print(json.dumps([int(result.nodes), bool(result.certified), float(result.fun)]))
    except ValueError as error:
        print(json.dumps(str(error)))
