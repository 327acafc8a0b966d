"""The kinds of primitive, by name."""

ELEMENTWISE = frozenset(
    """abs add add_any and atan atan2 cbrt clamp convert_element_type copy cos cosh div eq erf exp
    exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or
    pow rem rsqrt select_n shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh
    xor""".split()  # noqa: SIM905
)
REDUCTIONS = frozenset(f"reduce_{name}" for name in ("and", "max", "min", "or", "prod", "sum"))
# These count axes from the front, so one more at the back changes nothing.
FROM_THE_FRONT = frozenset({"concatenate", "rev", "split", "squeeze", "stack", "unstack"})
KEPT_BY_VMAP = frozenset({"iota", "optimization_barrier", "pad", "slice"})
# Calls are inlined: nothing differentiates the result, so their own rules are not needed.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}

# Only a function with one of these operations can lack a derivative, so no other is tested.
OPAQUE = frozenset(
    {"custom_vjp_call", "pure_callback", "io_callback", "ffi_call", "while", "custom_vmap_call"}
)
