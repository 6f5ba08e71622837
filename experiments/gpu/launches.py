"""What the host launches and waits for in a step of a search, read from XLA's optimized program.

A step is one turn of the loop named "search", or of a burst inside it. The host waits for the
device at every branch, and at every test of a loop whose length XLA does not know.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxopt_bb.arrays.bursts import STEPS_OF_A_BURST

_COMPUTATION = re.compile(r"^(?:ENTRY )?%(\S+) .*\{$")
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%\S+ = (.+?) ([a-z][a-z-]*)\(")
_CALLED = re.compile(r"(?:condition|body|_computations?|to_apply)=\{?((?:%[^\s,}]+(?:, )?)+)")
_FREE = frozenset({"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"})
_CONTROL = frozenset({"while", "conditional", "call"})
_BITS_IN_A_BYTE = 8


class Instruction(NamedTuple):
    kind: str
    shape: str
    scope: str
    called: list[str]  # of a loop: its test and its body
    turns: int | None  # of a loop, if XLA knows them

    def is_loop(self, name: str) -> bool:
        return self.kind == "while" and bool(re.search(rf"{name}\)*/while$", self.scope))

    @property
    def size(self) -> int:
        """Of a single array, in bytes."""
        match = re.match(r"[a-z]+(\d*)\[([\d,]*)\]", self.shape)
        if match is None:
            return 0
        entries = math.prod(int(side) for side in match[2].split(",") if side)
        return entries * int(match[1] or _BITS_IN_A_BYTE) // _BITS_IN_A_BYTE


Program = dict[str, list[Instruction]]


class Step(NamedTuple):
    launches: float  # of kernels and copies, when no branch is taken and no inner loop runs
    waits: float
    optional: int  # the launches in one pass through all those branches and loops
    largest_copy: int  # in bytes, wherever in the step


def parsed(hlo: str) -> Program:
    program: Program = {}
    current: list[Instruction] = []
    for line in hlo.splitlines():
        if header := _COMPUTATION.match(line):
            current = program[header[1]] = []
        elif (match := _INSTRUCTION.match(line)) and match[2] not in _FREE:
            called = re.findall(r"%([^\s,]+)", " ".join(_CALLED.findall(line)))
            scope = re.search(r'op_name="([^"]*)"', line)
            turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            current.append(
                Instruction(
                    match[2],
                    match[1],
                    scope[1] if scope else "",
                    called if match[2] in _CONTROL else [],
                    int(turns[1]) if turns else None,
                )
            )
    return program


def _within(program: Program, outer: Instruction) -> Iterator[Instruction]:
    for name in outer.called:
        for instruction in program[name]:
            yield instruction
            yield from _within(program, instruction)


def _least(program: Program, name: str) -> tuple[int, int, int]:
    """The launches and waits that cannot be avoided, and how many instructions those launch."""
    launches = waits = distinct = 0
    for instruction in program[name]:
        inner = [_least(program, called) for called in instruction.called]
        if instruction.kind == "conditional":
            own, more = min(inner), 1
        elif instruction.is_loop("burst") and instruction.turns is None:
            (tested, _, _), (launched, waited, _) = inner
            turns, count = STEPS_OF_A_BURST, inner[0][2] + inner[1][2]
            own, more = ((tested + launched) * turns, (1 + waited) * turns, count), 0
        elif instruction.kind == "while" and instruction.turns is None:
            own, more = inner[0], 1
        elif instruction.kind == "while":
            body, turns = inner[1], instruction.turns or 0
            own, more = (body[0] * turns, body[1] * turns, body[2] + inner[0][2]), 0
        else:
            own, more = inner[0] if inner else (1, 0, 1), 0
        launches, waits, distinct = launches + own[0], waits + own[1] + more, distinct + own[2]
    return launches, waits, distinct


def step_of(hlo: str) -> Step:
    program = parsed(hlo)
    loops = [each for own in program.values() for each in own if each.is_loop("search")]
    if len(loops) != 1:
        raise ValueError(f"The program should have one loop named 'search', and has {len(loops)}.")
    inside = list(_within(program, loops[0]))
    is_burst = any(each.is_loop("burst") for each in inside)
    steps = STEPS_OF_A_BURST if is_burst else 1
    test, body = (_least(program, name) for name in loops[0].called)
    launches, waits, distinct = (a + b for a, b in zip(test, body, strict=True))
    return Step(
        launches / steps,
        (waits + 1) / steps,
        sum(each.kind not in _CONTROL for each in inside) - distinct,
        max((each.size for each in inside if each.kind == "copy"), default=0),
    )
