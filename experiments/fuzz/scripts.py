"""Problems as scripts on the public interface, so that a failure prints just what was run."""

import textwrap
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from experiments.fuzz import vocabulary
from experiments.fuzz.checks import AUDIT_FIRES, Counts, is_contradicted
from jaxopt_bb.graph.refusals import UnsupportedError

HEADER = "from experiments.fuzz.vocabulary import *"


class Script(NamedTuple):
    """The `definitions` run once, so that all calls share what they compile."""

    definitions: str
    dtype: np.dtype
    names: dict[str, Any]

    @classmethod
    def of(cls, definitions: str, dtype: np.dtype) -> "Script":
        script = cls(definitions, dtype, dict(vars(vocabulary)))
        script.run(definitions)
        return script

    def run(self, lines: str) -> Any:
        """Returns the variable `result`. Only the fuzzer's templates ever get here."""
        with jax.enable_x64(self.dtype == np.float64):
            exec(lines, self.names)
            return jax.device_get(self.names.get("result"))

    def tried(self, call: str) -> tuple[Any, str | None]:
        """The call's `result`, or else the report of its error. A refusal is no failure."""
        try:
            return self.run(call), None
        except UnsupportedError:
            raise
        except Exception as error:
            return None, self.report(f"it raises {error!r}", call)

    def failures(
        self, call: str, contradictions: Callable[[Any], Iterator[str]], counts: Counts
    ) -> Iterator[str]:
        """Of the call's `result`, each with the whole script. It may set an `earlier` one too."""
        found, failure = self.tried(call)
        if failure:
            yield failure
            return
        counts.update(searches=1, proofs=int(found.certified))
        has_fired = any(map(is_contradicted, (found, self.names.get("earlier", found))))
        for claim in [AUDIT_FIRES] if has_fired else contradictions(found):
            yield self.report(claim, call)

    def report(self, claim: str, call: str) -> str:
        lines = [
            HEADER,
            f"jax.config.update('jax_enable_x64', {self.dtype == np.float64})",
            self.definitions,
            call,
            "print(result)",
        ]
        return f"{claim}\n" + textwrap.indent("\n".join(lines), "    ")


def literal(values: np.ndarray) -> str:
    return f"np.array({values.tolist()}, np.{values.dtype})"


def widest_gap(value: float, dtype: np.dtype) -> float:
    """That the default tolerances allow, with room for the rounding of the difference."""
    return 1.5 * (
        max(1e-6, 1e-12 * abs(value)) if dtype == np.float64 else 1e-3 * max(1, abs(value))
    )
