"""Random networks and kernel formulas, as trees that print as Python.

They read the inputs `x`, the `Weights` `w`, and from `args` a parameter `p` for each neuron, a
number `s` and a square matrix `m`. In a template `#` stands for a new key of weights, `$` for a key
that all share, and `ACT` for an activation.
"""

import re

import numpy as np

from experiments.fuzz.compositions import BUMPS, WIDTHS
from experiments.fuzz.expressions import Node, pick

_OF_JAX = (
    *("celu", "elu", "gelu", "hard_sigmoid", "hard_silu", "hard_tanh", "leaky_relu", "log_sigmoid"),
    *("mish", "relu", "relu6", "selu", "sigmoid", "silu", "soft_sign", "softplus", "sparse_plus"),
    *("sparse_sigmoid", "squareplus", "tanh"),
)
_HOME_MADE = (
    *("jax.nn.gelu(z, approximate=False)", "special.erf(z)", "jnp.arctan(z)", "jnp.sin(z)"),
    *("jnp.exp(-z * z)", "z / (1 + z * z)", "z + jnp.sin(z) ** 2", "z * jax.nn.sigmoid(1.702 * z)"),
    # Kinks and jumps, also between the corners of a table.
    *("jnp.abs(z)", "jnp.clip(z, -0.37, 0.81)", "jnp.maximum(jnp.tanh(z), 0.3 * z + 0.1234)"),
    *("jnp.abs(jnp.tanh(z) - 0.3)", "jnp.where(z > 0.3, z, 0.0)", "jnp.sign(z) + jnp.tanh(z)"),
    *("jnp.where(z > 0.1234, jnp.tanh(z) + 0.0003, jnp.tanh(z))", "jnp.floor(2 * z) / 2"),
    *("jnp.where(z < 0, 0.1 * z, z)", "jnp.where(z >= 1, 0.5 * z, jnp.tanh(z))"),
    "jnp.tanh(z) - 0.0004 * jnp.exp(-((z - 0.3) * 700) ** 2)",
    # Parameters.
    *("jnp.where(z > 0, z, p * z)", "z * jax.nn.sigmoid(p * z)", "z * jax.nn.sigmoid(s * z)"),
    *("jax.nn.leaky_relu(z, s)", "jax.nn.elu(z, s)", "jnp.maximum(z, p)", "p * jnp.tanh(z - s)"),
    # Steep or shifted.
    *("jnp.tanh(40 * z)", "jax.nn.softplus(25 * z) / 25", "jax.nn.gelu(z - 7.5)"),
    *("jax.nn.sigmoid(1000 * z - 3)", "jax.nn.silu(z + 3000) - 3000", "jnp.tanh(z / 4096) * 4096"),
)
_UNDEFINED = (
    *("jnp.sqrt(z + 2)", "jnp.log(z + 2.5)", "jnp.tanh(1 / z)", "1 / (z + 3)", "jnp.tanh(z) / z"),
    *(
        "jnp.where(z > 0, jnp.sqrt(z), z)",
        "jnp.nan_to_num(jnp.log(z + 1), posinf=9.0, neginf=-9.0)",
    ),
    "jax.nn.log1mexp(z + 3)",
)
_SMOOTH = ("jnp.tanh", "jax.nn.softplus", "jax.nn.silu", "jax.nn.gelu", "jax.nn.relu", "jax.nn.elu")

_CONVOLUTIONS = tuple(
    f"w(#, lax.conv_general_dilated(ACT(w(#, {{0}})).reshape({image}), "
    f"w.matrix(#, {kernel}), {how}))"
    for image, kernel, how in (
        ("1, 2, -1", "3, 2, 3", "(1,), 'SAME'"),
        ("1, 1, -1", "4, 1, 3", "(2,), [(2, 1)], rhs_dilation=(2,)"),
        ("2, 2, -1", "2, 2, 2", "(1,), [(1, 0)], lhs_dilation=(2,)"),
        ("1, 1, 4, -1", "3, 1, 2, 2", "(2, 1), 'VALID'"),
        ("1, -1, 2, 2", "3, 2, 2, 3", "(1, 2), 'SAME', None, None, ('NHWC', 'HWIO', 'NHWC')"),
    )
)
_SOLVES = (
    *(
        f"linalg.solve_triangular(w.triangle(#), ACT(w(#, {{0}})), {trans}, {lower}, {unit})"
        for trans in (0, 1)
        for lower in (False, True)
        for unit in (False, True)
    ),
    "w(#, lax.linalg.triangular_solve(w.triangle(#), ACT(w(#, {0}))[None] * p[:2, None]))",
    "linalg.cho_solve((w.factor(#), True), ACT(w(#, {0})))",
    "jnp.linalg.solve(w.gram(#), ACT(w(#, {0})))",
)
# Each group is drawn equally often. Every template gives a vector of the network's width.
_BLOCKS = (
    ("jnp.abs(w(#, {0}) - w(#, {0}))", "jnp.maximum(w(#, {0}), w(#, {0}))"),
    (
        *("jnp.minimum(ACT(w(#, {0})), w(#, x))", "w(#, {0}, 2 * w.width).reshape(-1, 2).max(1)"),
        "ACT(w(#, {0}).reshape(-1, 4).max(axis=0).repeat(w.width // 4))",
        "lax.reduce_window(ACT(w(#, {0})), -inf, lax.max, (3,), (1,), 'SAME')",
    ),
    ("(lambda h: h + w(#, ACT(h)))(w(#, {0}))", "(lambda h: ACT(h) - h)(w(#, {0}))"),
    ("ACT(w(#, {0})) * w(#, x)", "jax.nn.glu(w(#, {0}, 2 * w.width))"),
    ("jax.nn.standardize(w(#, {0}))", "(lambda h: h * lax.rsqrt(h @ h + 0.01))(w(#, {0}))"),
    ("jax.nn.softmax(w(#, {0}))", "jax.nn.log_softmax(w(#, {0}))"),
    (
        "jnp.where(p > 0, ACT(w(#, {0})), 0.0)",
        "jax.nn.softmax(jnp.where(p > -0.5, w(#, {0}), -inf))",
        "jnp.minimum(jnp.where(w(#, x) > 0, inf, w(#, {0})), 1.5)",
    ),
    ("ACT(w($, ACT(w($, w(#, {0})))))", "ACT(m @ w(#, {0}))", "ACT(w(#, {0})) @ m"),
    (
        "w.matrix($, w.width, w.width).T @ ACT(w($, w(#, {0})))",
        "ACT((w(#, {0}).reshape(2, -1) @ w.matrix(#, w.width // 2, w.width // 2)).T.ravel())",
        "ACT(jnp.einsum('bij,bjk->kbi', w.matrix(#, 2, w.width // 4, 2), "
        "w(#, {0}, 8).reshape(2, 2, 2)).ravel())",
    ),
    ("jax.grad(lambda h: w(#, SMOOTH(w(#, SMOOTH(h))), 1)[0])(w(#, {0}))",),
    ("lax.scan(lambda h, u: (ACT(w(#, h)) / 2 + u, None), w(#, {0}), w.plain(#, 40))[0]",),
    *(_CONVOLUTIONS, _SOLVES),
)
_KERNELS = (
    *("jnp.exp(-w.distances(#, x))", "(1 + w.distances(#, x)) ** -1.5"),
    "(lambda r: (1 + r) * jnp.exp(-r))(jnp.sqrt(3 * w.distances(#, x) + 1e-12))",
)
_VARIANCES = (
    *("k @ (w.gram(#) @ k)", "k @ (m @ k)", "k @ linalg.cho_solve((w.factor(#), True), k)"),
    *("k @ jnp.linalg.solve(w.gram(#), k)", "k @ (w.matrix(#, w.width, w.width) @ k)"),
    "jnp.sum(linalg.solve_triangular(w.factor(#), k, lower=True) ** 2)",
)
_ACQUISITIONS = ("{}", "-({})", "w(#, k, 1)[0] - 2 * jnp.sqrt(1 - {})", "w(#, k, 1)[0] + {}")
# To be dense, it needs 16 neurons and two columns.
_SINGLE_LAYER = "jnp.append(ACT(w(#, jnp.tile(x, 2))), ACT(w(#, x)))"
_OUTPUT = "w(#, {0}, 1)[0]"
_HEADS = (
    *("w(#, {0}, 3).min()", "w(#, {0}, 3).max()", "w(#, {0}, 6).reshape(2, 3).max(axis=1).min()"),
    *("(lambda y: y[0] - y[1:].max())(w(#, {0}, 4))", "-w(#, {0}, 4).reshape(2, 2).max(0).min()"),
    "(lambda y: y[:2].max() - y[2:].max())(w(#, {0}, 5))",
    "(lambda y: jnp.minimum(y[0], -y[1]) + jnp.maximum(y[2], 0.25))(w(#, {0}, 3))",
    "jnp.where(np.arange(4) == 1, inf, w(#, {0}, 4)).min()",
    "(lambda y: y[1] - jnp.where(np.arange(4) == 1, -inf, y).max())(w(#, {0}, 4))",
    *("jax.nn.logsumexp(w(#, {0}, 3))", "jax.nn.logmeanexp(w(#, {0}, 3))"),
    *("jnp.sum(w(#, {0}, 3) ** 2)", "jnp.abs(w(#, {0}, 2)).sum()"),
)
_AROUND = (
    *("jnp.sqrt({0} + 1)", "jnp.log({0} + 1)", "1 / {0}", "jnp.tanh(1 / {0})", "{0} * x[0]"),
    *("jnp.maximum({0}, jnp.log(x[0]))", "jnp.minimum({0}, jnp.sqrt(x[-1]))", "{0} + 1 / x[0]"),
    "(lambda y: jnp.where(jnp.isnan(y), -7.0, y))(jnp.minimum({0}, jnp.sqrt(x[0] + 1)))",
    "(lambda y: jnp.where(jnp.isnan(y), -7.0, y))({0})",
    "jnp.nan_to_num({0} + jnp.tanh(ACT(w(#, x) + np.array([-inf] + [0] * (w.width - 1)))).sum(), "
    "nan=-7.0)",
    *("{0} + jnp.sum(x**2)", "jnp.where(x[0] > 0.5, {0}, inf)"),
)
# Deep in a network, other margins make up for one that is missing. These have only their own.
_BARE = (
    "w.cancelling(#) @ jnp.tile(jnp.resize(x, w.width), 2)",
    "linalg.solve_triangular(w.factor(#, 1e-10), jnp.resize(x, w.width), lower=True)",
    "jnp.convolve(jnp.tile(jnp.resize(x, w.width), 2), w.cancelling(#)[0], 'valid')",
)
_SHARE_BARE = 0.12
_SHARES = {"kernel": 0.12, "head": 0.4, "around": 0.2, "kinks": 0.3, "inside": 0.5, "row": 0.35}
_SHARE_OF_BLOCKS, _SHARE_OF_RELU, _SHARE_UNDEFINED = 0.6, 0.25, 0.08
_NAN_IN_WELL = "{0} + 0 * jnp.sqrt(0.5 - BUMP)"


def _activation(generator: np.random.Generator) -> str:
    if generator.random() < _SHARE_OF_RELU:
        return "jax.nn.relu"
    if generator.random() < _SHARE_UNDEFINED:
        return f"(lambda z: {pick(generator, _UNDEFINED)})"
    own = f"jax.nn.{pick(generator, _OF_JAX)}", f"(lambda z: {pick(generator, _HOME_MADE)})"
    return str(pick(generator, own))


def _node(generator: np.random.Generator, template: str, *operands: Node) -> Node:
    fills = {
        "#": lambda: str(generator.integers(10, 1000)),
        "$": lambda: "9",
        "ACT": lambda: _activation(generator),
        "SMOOTH": lambda: pick(generator, _SMOOTH),
    }
    return Node(re.sub(r"#|\$|ACT|SMOOTH", lambda found: fills[found[0]](), template), operands)


def _network(generator: np.random.Generator, most_blocks: int) -> Node:
    has = {name: generator.random() < share for name, share in _SHARES.items()}
    if has["kernel"]:
        formula = pick(generator, _ACQUISITIONS).format(pick(generator, _VARIANCES))
        kernel = _node(generator, pick(generator, _KERNELS))
        return _node(generator, f"(lambda k: {formula})({{0}})", kernel)
    blocks = generator.integers(most_blocks + 1)
    tree = _node(generator, "ACT(w(#, x))" if blocks else _SINGLE_LAYER)
    for _ in range(blocks):
        is_special = generator.random() < _SHARE_OF_BLOCKS
        block = pick(generator, pick(generator, _BLOCKS)) if is_special else "ACT(w(#, {0}))"
        tree = _node(generator, block, tree)
    tree = _node(generator, pick(generator, _HEADS) if has["head"] else _OUTPUT, tree)
    return _node(generator, pick(generator, _AROUND), tree) if has["around"] else tree


def random_network(generator: np.random.Generator) -> tuple[Node, Node | None, int]:
    """An objective, perhaps a constraint, and the number of inputs."""
    objective, row = _network(generator, 2), _network(generator, 1)
    if generator.random() < _SHARE_BARE:
        bare = f"jnp.minimum(({pick(generator, _BARE)})[-1], 1e9 + {{0}})"
        objective = _node(generator, bare, objective)
    size = int(pick(generator, (1, 1, 1, 2, 2, 2, 3, 4, 9, 70)))
    if "distances" in f"{objective}{row}":
        size = min(size, 2)  # With more, a kernel method this small is not dense.
    return objective, row if generator.random() < _SHARES["row"] else None, size


def random_network_with_well(generator: np.random.Generator) -> tuple[Node, Node | None, int]:
    """The well has a `depth`, and a `centre` along the first inputs."""
    has = {name: generator.random() < share for name, share in _SHARES.items()}
    size = int(generator.integers(8, 13) if has["kinks"] else generator.integers(1, 4))
    radius = pick(generator, WIDTHS)
    if has["kinks"] or has["inside"]:
        activation = "jax.nn.relu" if has["kinks"] else pick(generator, ("jax.nn.relu", "jnp.tanh"))
        tree = Node(f"w.dug({activation}, x, centre, {radius}, depth)")
        if has["head"]:
            tree = _node(
                generator, "{0} + w(#, x, 3)" + pick(generator, (".min()", ".max()")), tree
            )
    else:
        bump = pick(generator, BUMPS).format(x="x[: len(centre)]", centre="centre", width=radius)
        well = _NAN_IN_WELL if has["around"] else "{0} - depth * BUMP"
        tree = Node(well.replace("BUMP", f"({bump})"), (_network(generator, 1),))
    row = _node(generator, "w(#, jax.nn.relu(w(#, x)), 1)[0]")
    return tree, row if has["row"] else None, size
