"""Exponentials, logarithms and powers to all the digits of two words, on the host.

Without them a tie such as log(n) <= log(5) could not be decided. Python's `decimal` rounds these
functions correctly, or for powers nearly so, and it is asked for far more digits than are kept.
"""

import decimal
from collections.abc import Callable
from decimal import Decimal

import numpy as np

from jaxopt_bb.intervals.precise import Words
from jaxopt_bb.intervals.rounding import DOUBLE_WORD, precision

_CONTEXT = decimal.Context(prec=160, traps=[])
# Each takes the operands, and returns the value and its derivatives by them.
Function = Callable[..., tuple[Decimal, list[Decimal]]]
FUNCTIONS: dict[str, Function] = {
    "exp": lambda x: (x.exp(), [x.exp()]),
    "exp2": lambda x: (2**x, [2**x * Decimal(2).ln()]),
    "log": lambda x: (x.ln(), [1 / x]),
    "log2": lambda x: (x.ln() / Decimal(2).ln(), [1 / x / Decimal(2).ln()]),
    "log1p": lambda x: ((1 + x).ln(), [1 / (1 + x)]),
    "pow": lambda x, y: (x**y, [y * x**y / x, x**y * x.ln()]),
}


def _at(function: Function, operands: list[Words], dtype: np.dtype) -> tuple[float, ...]:
    eps, tiny, largest, _ = precision(dtype)
    numbers = [Decimal(float(x.head)) + Decimal(float(x.tail)) for x in operands]
    value, slopes = function(*numbers)
    sizes = [abs(float(slope)) for slope in slopes]
    pairs = list(zip(sizes, operands, strict=True))
    error, play = (sum(size * float(x[field]) for size, x in pairs) for field in (2, 3))
    # The slopes hold on the operands' ranges only if those are very short, and the value ordinary.
    is_short = all(max(x.error, x.play) <= eps**0.5 * min(abs(x.head), 1) for x in operands)
    size = abs(float(value))
    if not (is_short and tiny**0.25 < size < largest**0.25 and error + play < eps**0.5 * size):
        return 0, 0, np.inf, 0
    head = float(dtype.type(float(value)))
    return head, float(value - Decimal(head)), 2 * error + DOUBLE_WORD * eps**2 * size, play


def applied(function: Function, operands: list[Words]) -> Words:
    fields = np.broadcast_arrays(*(field for words in operands for field in words))
    table = np.stack(fields, axis=-1).reshape(-1, len(operands), len(Words._fields))
    with decimal.localcontext(_CONTEXT):
        found = [_at(function, [Words(*x) for x in entry], table.dtype) for entry in table]
    return Words(*np.array(found, table.dtype).T.reshape(-1, *fields[0].shape))
