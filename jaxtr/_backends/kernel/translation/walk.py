"""Translating a jaxpr, equation by equation."""

from functools import partial
from typing import Any

from jax.extend.core import Literal

from jaxtr._backends.kernel.ir.algebra import STRUCTURAL_ZERO
from jaxtr._backends.kernel.ir.graph import Graph
from jaxtr._backends.kernel.translation import (
    composites,
    control,
    elementwise,
    factorisations,
    indexing,
    movement,
    random,
    reductions,
)
from jaxtr._backends.kernel.translation.tensors import Tensor
from jaxtr._backends.kernel.translation.values import (
    Application,
    Rule,
    Unsupported,
    Value,
    constant,
)
from jaxtr._tracing import bodies, kinds
from jaxtr._xla import marks

# A longer graph would take minutes to compile, and its spilled registers could fill a stack.
MAX_NODES = 400_000

# These primitives only guide JAX's transformations or XLA's optimiser, and return their operands.
_IDENTITIES = """copy device_put name optimization_barrier pvary random_clone reshard
    sharding_constraint stop_gradient""".split()  # noqa: SIM905
_FAMILIES = composites, control, elementwise, factorisations, indexing, movement, random, reductions

RULES: dict[str, Rule] = {name: rule for each in _FAMILIES for name, rule in each.RULES.items()}
RULES |= dict.fromkeys(_IDENTITIES, lambda _, *operands: list(operands))


def evaluate(graph: Graph, closed: Any, *inputs: Value) -> list[Value]:
    """The outputs of a jaxpr, as values of the graph."""
    jaxpr, consts = bodies.opened(closed)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, value in zip(jaxpr.constvars, consts, strict=True):
        known[variable] = constant(graph, value, variable.aval.dtype)

    def read(atom: Any) -> Value:
        kind = atom.aval
        return constant(graph, atom.val, kind.dtype) if isinstance(atom, Literal) else known[atom]

    inner = partial(evaluate, graph)
    for equation in jaxpr.eqns:
        try:
            outputs = _translated(graph, inner, equation, list(map(read, equation.invars)))
        except Unsupported as refusal:
            refusal.place = refusal.place or kinds.users_line(equation)
            raise
        known.update(zip(equation.outvars, outputs, strict=True))
        if graph.count > MAX_NODES:
            raise Unsupported(f"over {MAX_NODES:,} operations, as from a long Python loop")
    return list(map(read, jaxpr.outvars))


def _translated(graph: Graph, inner: Any, equation: Any, operands: list[Value]) -> list[Value]:
    """The outputs of one equation, by its rule or else by translating the jaxpr that it calls."""
    if (rule := RULES.get(equation.primitive.name)) is not None:
        given, made = ([v.aval for v in atoms] for atoms in (equation.invars, equation.outvars))
        outputs = rule(Application(graph, equation.params, given, made, inner), *operands)
        return outputs if isinstance(outputs, list) else [outputs]
    if (body := kinds.called(equation)) is None:
        raise Unsupported(f"the primitive {equation.primitive.name}")
    outputs, name = inner(body, *operands), equation.params.get("name")
    if name == marks.IS_IN_KERNEL:
        return [Tensor.full((), graph.true)]
    return list(map(_with_structural_zeros, outputs)) if name == marks.UNIT_TANGENTS else outputs


def _with_structural_zeros(x: Tensor) -> Tensor:
    """Mark the zeros of unit tangents as structural, so that every product with them vanishes."""
    zero = x.graph.const(STRUCTURAL_ZERO, x.dtype)
    cells = [zero if cell.op == "const" and cell.detail == 0 else cell for cell in x.cells]
    return Tensor(x.graph, x.shape, x.dtype, cells)
