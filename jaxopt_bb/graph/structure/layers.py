"""The size and the kind of a network, by which its engines are chosen."""

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.dense import Dense
from jaxopt_bb.graph.evaluation.outputs import Outputs


def _groups(outputs: Outputs) -> list:
    schedule = outputs.schedule(0, by_form=False)
    assert schedule is not None
    return schedule.groups


def weights_in(outputs: Outputs) -> int:
    """The multiplications in all its dense nodes."""
    if not outputs.graph.products:
        return 0
    return sum(g.operation.products for g in _groups(outputs) if isinstance(g.operation, Dense))


def kinks_in(outputs: Outputs) -> int:
    return sum(group.size for group in _groups(outputs) if group.operation in ops.KINKS)
