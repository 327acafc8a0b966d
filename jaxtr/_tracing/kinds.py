"""Classifying JAX's primitives and equations."""

import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxtr._xla.marks import ON_HOST, SPEED_BARRIER

ELEMENTWISE = frozenset(
    """abs add add_any and atan atan2 cbrt clamp convert_element_type copy cos cosh div eq erf exp
    exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not
    one_minus_square or pow rem rsqrt select_n shift_right_logical sign sin sinh sqrt square
    stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
COMPLEX = frozenset({"complex", "conj", "imag", "real"})
REDUCTIONS = frozenset(f"reduce_{name}" for name in ("and", "max", "min", "or", "prod", "sum"))
# These count axes from the front, so an extra last axis does not change their parameters.
FROM_THE_FRONT = frozenset({"concatenate", "rev", "split", "squeeze", "stack", "unstack"})
# Each primitive that calls a jaxpr, and the parameter that holds it. Inlining one drops its custom
# rules, which is safe only if nothing differentiates the result.
CALLS = {"jit": "jaxpr"} | dict.fromkeys(
    ("closed_call", "custom_jvp_call", "custom_vjp_call", "eval_jaxpr"), "call_jaxpr"
)

# These have derivatives of every order, in both modes, so a function of them alone is not tested.
SMOOTH = (ELEMENTWISE | REDUCTIONS | FROM_THE_FRONT) | frozenset(
    """broadcast_in_dim cond cumsum dot_general dynamic_slice dynamic_update_slice gather iota jit
    pad reshape scan scatter-add slice transpose""".split()  # noqa: SIM905
)
# Sources of noise: adaptive loops, random numbers, rounding, and factorisations, which magnify it.
ROUGH = frozenset(
    """bitcast_convert_type ceil cholesky eig eigh floor lu qr random_bits reduce_precision rem
    round svd while""".split()  # noqa: SIM905
)
# An entry of their output depends on its position in the array.
BY_PLACE = frozenset(
    """cumlogsumexp cummax cummin cumprod cumsum fft random_bits random_split rev
    sort""".split()  # noqa: SIM905
)
# The primitive that holds a solve.
LOOP = "jaxtr_loop"
LAYERS = frozenset({"dot_general", "conv_general_dilated"})
POWERS = frozenset({"integer_pow", "square", "pow"})
# These can bring an infinite operand, or a NaN, back to a finite value.
SATURATING = frozenset(
    {"atan", "div", "erf", "exp", "exp2", "expm1", "logistic", "pow", "select_n", "tanh"}
)
# Each primitive with a custom rule, and the parameter that holds its primal function. The rule is
# Python code, which JAX traces only when it is needed.
PRIMAL_OF = {
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}

_JAX = Path(jax.__file__).parent / "_src"
_LIBRARIES = f"{_JAX.parent}{os.sep}", f"{Path(__file__).parent.parent}{os.sep}_"
_MATHEMATICS = tuple(
    str(_JAX / place)
    for place in ("nn", "numpy", "ops", "lax/erf", "lax/lax", "lax/other", "scipy/special")
)


def primal(equation: Any) -> Any:
    """The jaxpr of a function with a custom rule; `None` for any other equation."""
    if (name := PRIMAL_OF.get(equation.primitive.name)) is not None:
        return equation.params.get(name)
    # The form that such a function takes under flags like `jax_custom_vjp3`.
    return getattr(getattr(equation.params.get("_prim"), "traced", None), "jaxpr", None)


def called(equation: Any) -> Any:
    """The jaxpr that a call, such as `jit`, runs once; `None` for any other equation."""
    name = equation.primitive.name
    return equation.params.get("jaxpr" if name == "remat2" else (CALLS | PRIMAL_OF).get(name))


def source(traced: Any) -> str:
    """The name of a traced function, and where it is written."""
    traced = getattr(traced, "jaxpr", traced)
    return getattr(getattr(traced, "debug_info", None), "func_src_info", None) or ""


def users_line(equation: Any) -> str | None:
    """The innermost line outside JAX and jaxtr from which an equation was traced, if any."""
    traceback = equation.source_info.traceback
    frames = (
        f for f in (traceback.frames if traceback else ()) if not f.file_name.startswith(_LIBRARIES)
    )
    return next((f"{f.file_name}:{f.line_num} ({f.function_name})" for f in frames), None)


def is_standard(equation: Any) -> bool:
    """Whether an equation is one of JAX's own `custom_jvp` functions, such as `relu`.

    Their rules capture nothing, and so need not be traced.
    """
    if equation.primitive.name != "custom_jvp_call" or equation.params.get("num_consts"):
        return False
    name, _, place = source(inner := primal(equation)).partition(" at ")
    if not place.startswith(_MATHEMATICS):
        return False
    if name in ("relu", "relu6", "logit"):
        # Their rules do not say where they are written. A caller's wrapper would hold the original.
        return all(primal(each) is None for each in inner.eqns)
    return (
        source(equation.params.get("jvp_jaxpr_fun")).partition(" at ")[2].startswith(_MATHEMATICS)
    )


def settings_of(operation: Any) -> dict | None:
    """The parameters of an operation that JAX keeps as an object; `None` for any other value."""
    is_jaxs = type(operation).__module__.startswith("jax.") and hasattr(operation, "in_avals_flat")
    return operation.params if is_jaxs else None


def is_callback(equation: Any) -> bool:
    """Whether an equation calls Python at run time."""
    return equation.primitive.name.endswith("_callback")


def works_on_host(equation: Any) -> bool:
    """Whether an equation is the callback from an accelerator to a sparse matrix on the host."""
    return is_callback(equation) and ON_HOST in str(equation.source_info.name_stack)


def is_for_speed(equation: Any) -> bool:
    """Whether an equation is an optimisation barrier that no result depends on."""
    is_barrier = equation.primitive.name == "optimization_barrier"
    return is_barrier and SPEED_BARRIER in str(equation.source_info.name_stack)


def has_no_rules(equation: Any) -> bool:
    """Whether the Python objects in an equation's parameters cannot affect its derivatives."""
    return is_callback(equation) or equation.primitive.name == "remat2"


def is_smooth(equation: Any) -> bool:
    """Whether an equation is known to have every derivative, if those nested in it have."""
    return equation.primitive.name in SMOOTH or is_standard(equation)


def has_reverse_rule(equation: Any) -> bool:
    """Whether an equation is a `custom_vjp`."""
    kind = type(equation.params.get("_prim")).__name__
    return equation.primitive.name == "custom_vjp_call" or kind.startswith("CustomVJP")


def is_batching_rule(primitive: Any) -> bool:
    """Whether a primitive is that of `custom_vmap`."""
    return primitive.name == "custom_vmap_call"


def cannot_run(equation: Any) -> bool:
    """Whether an equation is forward mode of a `custom_vjp`, which traces but does not compile."""
    return equation.primitive.name == "custom_lin"


def mixes_members(equation: Any) -> bool:
    """Whether `vmap` would draw every member's random numbers from the first member's key."""
    name = equation.primitive.name
    if name.startswith("random_") and name != "random_unwrap":
        return any("rbg" in str(atom.aval.dtype) for atom in equation.invars)
    return name == "rng_bit_generator"


def is_single_product(equation: Any) -> bool:
    """Whether an equation multiplies matrices, or convolves, in single precision."""
    dtypes = (atom.aval.dtype for atom in equation.invars)
    return equation.primitive.name in LAYERS and any(
        d in (np.float32, np.complex64) for d in dtypes
    )


def is_rectifier(equation: Any) -> bool:
    """Whether an equation is the `max(x, 0)` of a ReLU."""
    if equation.primitive.name != "max" or equation.outvars[0].aval.dtype.kind != "f":
        return False
    return any(isinstance(atom, core.Literal) and not np.any(atom.val) for atom in equation.invars)


def has_infinite_slope(equation: Any) -> bool:
    """Whether an equation's derivative is infinite at some point where its value is finite."""
    if (name := equation.primitive.name) != "pow":
        return name in ("acos", "asin", "atan2", "cbrt", "sqrt")
    base, exponent = equation.invars
    is_safe = isinstance(exponent, core.Literal) and np.all(np.asarray(exponent.val) >= 2)
    return not (is_safe or isinstance(base, core.Literal))


def adds_positive_number(equation: Any) -> bool:
    """Whether an equation adds a positive literal, as under the root of `sqrt(1 + x²)`."""
    literals = (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
    return equation.primitive.name == "add" and any(np.all(np.real(v) > 0) for v in literals)


def may_be_infinite(equation: Any) -> bool:
    """Whether ordinary data, such as a zero or a steep edge, can make an output infinite."""
    name = equation.primitive.name
    if name == "div":
        return bool(equation.invars[1].aval.shape)
    return name in ("exp", "log", "rsqrt") and bool(equation.outvars[0].aval.shape)


def may_add_noise(equation: Any) -> bool:
    """Whether an equation's output can have far more noise than the rounding of its dtype."""
    name = equation.primitive.name
    if name == "convert_element_type":
        source, target = equation.invars[0].aval, equation.outvars[0].aval
        floats = all(jax.dtypes.issubdtype(each.dtype, np.floating) for each in (source, target))
        return floats and target.dtype.itemsize < source.dtype.itemsize
    return name in ROUGH or is_callback(equation)
