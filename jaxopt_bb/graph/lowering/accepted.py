"""The effects, parameters and types that a proof accepts. What is not listed is refused.

A rule that overlooks a parameter encloses another function, and a new version of JAX can add one.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.graph.refusals import NoRuleError

# These have effects, but none that any value can depend on.
_HARMLESS_EFFECTS = frozenset({"debug_callback", "debug_print", "check"})
# It declares no effect, and yet gives other numbers each time.
_IMPURE = frozenset({"rng_uniform"})

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_FLOATS = ["bfloat16", "float16", "float32", "float64", "complex64", "complex128"]
_TYPES = frozenset(jnp.dtype(name) for name in ("bool", *_INTEGERS, *_FLOATS))

# These choose a device, a layout or an accuracy, and leave the real function as it is.
_OF_ANY_PRIMITIVE = frozenset({"accuracy", "sharding", "out_sharding", "weak_type"})
_INDEXING = ("dimension_numbers", "indices_are_sorted", "unique_indices", "mode")
# The parameters that each primitive's rule takes into account. Any other must be None.
_PARAMETERS: dict[str, tuple[str, ...]] = {
    "integer_pow": ("y",),
    "round": ("rounding_method",),
    "convert_element_type": ("new_dtype",),
    "dot_general": ("dimension_numbers", "precision", "preferred_element_type"),
    "iota": ("dtype", "shape", "dimension"),
    "polynomial": ("unroll",),
    **{f"reduce_{kind}": ("axes",) for kind in ("sum", "prod", "max", "min", "and", "or")},
    **{f"cum{kind}": ("axis", "reverse") for kind in ("sum", "prod", "max", "min")},
    **{
        f"reduce_window_{kind}": (
            *("window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"),
        )
        for kind in ("sum", "max", "min")
    },
    "sort": ("dimension", "is_stable", "num_keys"),
    "argmax": ("axes", "index_dtype"),
    "argmin": ("axes", "index_dtype"),
    "conj": ("input_dtype",),
    "fft": ("fft_type", "fft_lengths"),
    "conv_general_dilated": (
        *("window_strides", "padding", "lhs_dilation", "rhs_dilation", "dimension_numbers"),
        *("feature_group_count", "batch_group_count", "precision", "preferred_element_type"),
    ),
    "triangular_solve": ("left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal"),
    "broadcast_in_dim": ("shape", "broadcast_dimensions"),
    "reshape": ("new_sizes", "dimensions"),
    "squeeze": ("dimensions",),
    "transpose": ("permutation",),
    "rev": ("dimensions",),
    "concatenate": ("dimension",),
    "stack": ("axis",),
    "unstack": ("axis",),
    "split": ("sizes", "axis"),
    "tile": ("reps",),
    "pad": ("padding_config",),
    "slice": ("start_indices", "limit_indices", "strides"),
    "dynamic_slice": ("slice_sizes",),
    "gather": (*_INDEXING, "slice_sizes", "fill_value"),
    **{
        f"scatter{kind}": (*_INDEXING, "update_jaxpr", "update_consts")
        for kind in ("", "-add", "-min", "-max")
    },
    "cond": ("branches", "branches_platforms"),
    "scan": (
        *("jaxpr", "length", "reverse", "unroll", "num_consts", "num_carry"),
        *("ft_in", "ft_out", "linear", "_split_transpose"),
    ),
}
_MODES = tuple(lax.GatherScatterMode[n] for n in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS"))
_ACCEPTED_VALUES: dict[str, Callable[[Any], bool]] = {
    "mode": lambda mode: mode in _MODES,
    "update_consts": lambda consts: not consts,
    **dict.fromkeys(("num_keys", "feature_group_count", "batch_group_count"), lambda n: n == 1),
}
_BITWISE = frozenset({"not", "and", "or", "xor", "reduce_or", "reduce_and"})


def objection(eqn: Any) -> str | None:
    """What keeps an equation's primitive from being enclosed by its rule, if anything does."""
    name = eqn.primitive.name
    # A loop or a branch may carry any type, such as a random key. The equations inside answer.
    computed = () if name in ("scan", "cond") else eqn.outvars
    for dtype in (getattr(var.aval, "dtype", None) for var in computed):
        if dtype not in _TYPES:
            return f"the type {dtype} (in '{name}')"
        if jnp.issubdtype(dtype, jnp.integer) and name in _BITWISE:
            return f"the primitive '{name}' on integers"
    if name == "sort" and len(eqn.invars) > 1 and not eqn.params["is_stable"]:
        return "a sort with a payload that is not stable"
    for key, value in eqn.params.items():
        is_listed = key in _OF_ANY_PRIMITIVE or key in _PARAMETERS.get(name, ())
        if value is not None and not (is_listed and _ACCEPTED_VALUES.get(key, _anything)(value)):
            return f"the primitive '{name}' with this value of '{key}'"
    return None


def _anything(value: Any) -> bool:
    return True


def check_effects(closed: Any) -> None:
    """Raise unless the outputs are all that the jaxpr computes, and depend on its inputs alone."""
    for eqn in jaxprs.equations(closed):
        name = eqn.primitive.name
        inner = (e for nested in jaxprs.nested_jaxprs(eqn) for e in jaxprs.equations(nested))
        has_own_effect = eqn.effects and not any(e.effects for e in inner)
        if name in _IMPURE or (has_own_effect and name not in _HARMLESS_EFFECTS):
            raise NoRuleError(
                "a mutable array (jax.new_ref)"
                if name in ("new_ref", "empty_ref", "get", "swap", "addupdate")
                else f"the side effect of the primitive '{name}'"
            )
