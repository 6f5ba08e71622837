"""The options of `jaxopt-bb STUB -AMPL`, translated into those of `jaxopt-bb solve`.

By AMPL's convention they are words such as `time_limit=60`. Those in the environment come first,
and those on the command line override them. Nothing here imports JAX.
"""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence

FLAG = "-AMPL"
# AMPL and Pyomo set the second name, which a shell cannot export because of its hyphen.
VARIABLES = ("jaxopt_bb_options", "jaxopt-bb_options")
OPTIONS = {
    "objno": "which objective counts: 1 is the first, and 0 asks for any feasible point",
    "tol": "the absolute gap to prove",
    "rtol": "the gap to prove, as a share of the objective's value",
    "feasibility_tol": "by how much a point may miss a constraint",
    "target": "a value of the objective that is good enough",
    "time_limit": "in seconds; also written timelimit",
    "max_evals": "a cap on evaluations",
    "memory_limit": "in bytes",
    "method": "interval by default; multistart proves nothing",
    "seed": "for the randomized methods",
    "checkpoint": "a file to save the search in, and to resume from",
    "device": "cpu or gpu",
    "progress": "0 turns off the log with its line each second; also written outlev",
    "verbose": "1 also shows where the time went",
}
_OTHER_NAMES = {"timelimit": "time_limit", "outlev": "progress"}
_WITHOUT_EFFECT = ("wantsol",)  # it asks for the .sol file, which is always written
_OFF = ("0", "false", "no")
_ASSIGNMENT = re.compile(r"""\s*([^\s=]+)\s*(?:=\s*|\s)(?:"([^"]*)"|'([^']*)'|([^\s=]+)(?!\S))""")


def _assignments(text: str) -> Iterator[tuple[str, str]]:
    """Each is `name=value` or `name value`, and a value with spaces is in quotes."""
    position, text = 0, text.rstrip()
    while position < len(text):
        if (match := _ASSIGNMENT.match(text, position)) is None:
            raise ValueError(f"Write options as name=value, unlike {text[position:].strip()!r}.")
        yield match[1], match[match.lastindex or 0]
        position = match.end()


def _quoted(word: str) -> str:
    """Pyomo passes a value with spaces as part of one word, without quotes."""
    name, _, value = word.partition("=")
    is_one_value = name.isidentifier() and " " in value and not re.search("[=\"']", value)
    return f'{name}="{value.strip()}"' if is_one_value else word


def _as_flag(name: str, value: str) -> str:
    if name not in OPTIONS:
        nearest = difflib.get_close_matches(name, OPTIONS, 1)
        remedy = f"Did you mean {nearest[0]}?" if nearest else f"Use {', '.join(OPTIONS)}."
        raise ValueError(f"There is no option {name!r}. {remedy}")
    if name == "progress":
        return "--no-progress" if value.lower() in _OFF else "--progress"
    if name == "verbose":
        return "--no-verbose" if value.lower() in _OFF else "--verbose"
    return f"--{name.replace('_', '-')}={value}"


def as_flags(words: Sequence[str], environment: Mapping[str, str]) -> list[str]:
    texts = [*(environment.get(name, "") for name in VARIABLES), " ".join(map(_quoted, words))]
    chosen = {
        _OTHER_NAMES.get(name.lower(), name.lower()): value
        for text in texts
        for name, value in _assignments(text)
    }
    return [_as_flag(name, value) for name, value in chosen.items() if name not in _WITHOUT_EFFECT]


def listing() -> str:
    """The answer to `jaxopt-bb -=`."""
    width = max(map(len, OPTIONS))
    return "\n".join(f"{name:{width}}  {meaning}" for name, meaning in OPTIONS.items())
