"""A small model as .nl records, and both ways to write those.

Maximize 5 - (d - 4.3)^2 - (n - 2.4)^2 + 2 b - y, where d = 2 x + exp(y) is a defined variable,
subject to x n <= 3 and 1 <= x + b <= 2.2. The variables are x, the integer n, y and the binary b.
"""

import math
import struct

HEADER = """{form}3 1 1 0	# problem sample
 4 2 1 1 0	# vars, constraints, objectives, ranges, eqns
 1 1
 0 0
 2 3 2
 0 0 {order} 1
 1 0 1 0 0
 4 4
 0 0
 0 0 1 0 0
"""
# A string is a letter, bytes are a name, and a tuple holds a short integer.
RECORDS = [
    *(["S", 0, 1, b"priority"], [1, 7], ["S", 5, 1, b"scaling"], [0, 0.5]),
    *(["V", 4, 1, 0], [0, 2.0], ["o", 44], ["v", 2]),
    *(["C", 0], ["o", 2], ["v", 0], ["v", 1], ["C", 1], ["n", 0.0]),
    *(["O", 0, 1], ["o", 54], [3], ["s", (5,)]),
    *(["o", 16], ["o", 5], ["o", 1], ["v", 4], ["n", 4.3], ["l", 2]),
    *(["o", 16], ["o", 77], ["o", 0], ["v", 1], ["n", -2.4]),
    *(["d", 1], [0, 1.0], ["x", 1], [0, 1.5]),
    *(["r"], ["1", 3.0], ["0", 1.0, 2.2]),
    *(["b"], ["3"], ["0", 0.0, 9.0], ["2", 0.0], ["0", 0.0, 1.0]),
    *(["k", 3], [2], [3], [3]),
    *(["J", 0, 2], [0, 0.0], [1, 0.0], ["J", 1, 2], [0, 1.0], [3, 1.0]),
    *(["G", 0, 4], [0, 0.0], [1, 0.0], [2, -1.0], [3, 2.0]),
]
# With b = 1 and x = 1.2, the best y has 2 (1.9 - e^y) e^y = 1.
_EXP_Y = (1.9 + math.sqrt(1.9**2 - 2)) / 2
MAXIMIZER = {"x": 1.2, "n": 2, "y": math.log(_EXP_Y), "b": 1}
MAXIMUM = 5 - (_EXP_Y - 1.9) ** 2 - 0.16 + 2 - math.log(_EXP_Y)


def as_text(records=RECORDS):
    def word(item):
        return (
            item.decode()
            if isinstance(item, bytes)
            else str(item[0] if type(item) is tuple else item)
        )

    def line(first, *rest):
        glue = "" if isinstance(first, str) and first.isalpha() else " "
        return f"{word(first)}{glue}{' '.join(map(word, rest))}\n"

    return (HEADER.format(form="g", order=0) + "".join(line(*own) for own in records)).encode()


def as_binary(records=RECORDS, order="<", form="b"):
    """The forms z and h have short operators, and h has long integers, but for l and names."""

    def packed(item, integer):
        if isinstance(item, str):
            return item.encode()
        if isinstance(item, bytes):
            return packed(len(item), "i") + item
        code = {int: integer, float: "d", tuple: "h"}[type(item)]
        return struct.pack(order + code, *(item if type(item) is tuple else [item]))

    def integer(letter):
        codes = {"b": "ii", "z": "hi", "h": "hq"}[form.lower()]
        return "i" if letter == "l" else codes[letter != "o"]

    header = HEADER.format(form=form, order=1 + (order == ">")).encode()
    return header + b"".join(packed(item, integer(row[0])) for row in records for item in row)


def with_objective(*expression):
    """The records with another nonlinear part of the objective."""
    start, stop = RECORDS.index(["O", 0, 1]) + 1, RECORDS.index(["d", 1])
    return [*RECORDS[:start], *expression, *RECORDS[stop:]]
