"""CROWN's bound on the margins of a ReLU classifier, as a reference. It ignores rounding.

Every neuron is bounded by a backward pass of its own. A ReLU of open sign lies below its secant,
and above 0 or the identity, whichever is nearer. The box is never cut.
"""

import numpy as np

from experiments.benchmarks.network_models import Layers


def least_margin(layers: Layers, low: np.ndarray, high: np.ndarray, label: int) -> float:
    """A lower bound over the box on the label's logit less any other."""
    lines: list[tuple[np.ndarray, ...]] = []

    def least(rows: np.ndarray) -> np.ndarray:
        """Of these combinations of the first layer that has no lines yet, before its ReLU."""
        weights, biases = layers[len(lines)]
        total, rows = rows @ biases, rows @ weights.T
        for i in reversed(range(len(lines))):
            (below, above, lift), (weights, biases) = lines[i], layers[i]
            total += np.minimum(rows, 0) @ lift
            rows = rows * np.where(rows > 0, below, above)
            total, rows = total + rows @ biases, rows @ weights.T
        return total + np.maximum(rows, 0) @ low + np.minimum(rows, 0) @ high

    for _, biases in layers[:-1]:
        each = np.eye(len(biases))
        under, over = np.minimum(least(each), 0), np.maximum(-least(-each), 0)
        secant = over / np.maximum(over - under, np.finfo(float).tiny)
        lines.append((over > -under, secant, -secant * under))
    each = np.eye(len(layers[-1][1]))
    return float(least(each[label] - np.delete(each, label, axis=0)).min())
