"""Herrera et al. in plain Python, one simplex at a time, as the paper words it."""

import itertools
import math

import numpy as np


def lower_bound(vertices, values, lipschitz, best):
    pairs = list(zip(vertices, values, strict=True))
    first = max(f - lipschitz * max(math.dist(v, w) for w in vertices) for v, f in pairs)
    if min(values) <= best:
        return first
    centre = np.average(vertices, axis=0, weights=[lipschitz / (f - best) for f in values])
    return max(first, min(f - lipschitz * math.dist(centre, v) for v, f in pairs))


def _angles_at(vertices, i):
    rays = [v - vertices[i] for j, v in enumerate(vertices) if j != i]
    units = [ray / np.linalg.norm(ray) for ray in rays]
    return sum(math.acos(np.clip(a @ b, -1, 1)) for a, b in itertools.combinations(units, 2))


def _score(rule, vertices, weights, i, j):
    middle = (vertices[i] + vertices[j]) / 2
    if rule == "angle":
        return -_angles_at(vertices, i) - _angles_at(vertices, j)
    if rule == "centroid":
        return math.dist(middle, np.mean(vertices, axis=0))
    if rule == "midpoint":
        return sum(math.dist(middle, v) for k, v in enumerate(vertices) if k not in (i, j))
    return -weights[i] - weights[j] if rule == "weight" else 0


def choose_edge(rule, vertices, weights):
    edges = list(itertools.combinations(range(len(vertices)), 2))
    lengths = [math.dist(vertices[i], vertices[j]) for i, j in edges]
    longest = [
        e for e, size in zip(edges, lengths, strict=True) if size > max(lengths) * (1 - 1e-9)
    ]
    scores = [_score(rule, vertices, weights, *edge) for edge in longest]
    return next(e for e, score in zip(longest, scores, strict=True) if score > max(scores) - 1e-9)


def bisect(rule, vertices, weights):
    """The two children, as (vertices, weights)."""
    edge = choose_edge(rule, vertices, weights)
    weights = [(w + 1) % (len(vertices) - 1) if k in edge else w for k, w in enumerate(weights)]
    for end in edge:
        child, child_weights = vertices.copy(), list(weights)
        child[end], child_weights[end] = vertices[list(edge)].mean(axis=0), 1
        yield child, child_weights


def triangulate(bounds):
    lower, upper = np.array(bounds, float).T
    for order in itertools.permutations(range(len(bounds))):
        raised = [np.isin(range(len(bounds)), order[:k]) for k in range(len(bounds) + 1)]
        yield np.where(raised, upper, lower), [0] * (len(bounds) + 1)


def count_nodes(fun, bounds, lipschitz, tol, rule, best):
    """The size of the tree when `best` is known from the start, so that order cannot matter."""
    stack, nodes = list(triangulate(bounds)), 0
    while stack:
        vertices, weights = stack.pop()
        nodes += 1
        if lower_bound(vertices, list(map(fun, vertices)), lipschitz, best) <= best - tol:
            stack.extend(bisect(rule, vertices, weights))
    return nodes
