"""Telling a Flax model's weights from its other arrays, without importing Flax."""

import enum
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import jax

from jaxtr._inputs.leaves import is_array, is_variable

IN_TRAINING_MODE = (
    "fun does not use the batch statistics in x0, as in training mode, so result.x will have them "
    "as they are now, and not as they are for its weights. Before you evaluate it, call it in "
    "training mode on the data until they settle: about 1,000 times at Flax's default momentum."
)


class LeafKind(enum.Enum):
    """What an array of `x0` is to a model. Only a floating-point `WEIGHT` is optimised."""

    WEIGHT = enum.auto()
    STATISTIC = enum.auto()
    OTHER = enum.auto()


def kinds(x0: Any) -> list[LeafKind]:
    """The kind of each array of `x0`.

    If none of its variables is a weight, the caller has picked them out, and all count as weights.
    """
    pairs = list(_walk(x0, LeafKind.WEIGHT, sys.modules.get("flax.nnx")))
    has_weights = any(kind is LeafKind.WEIGHT and is_variable(leaf) for leaf, kind in pairs)
    return [kind if has_weights and is_variable(leaf) else LeafKind.WEIGHT for leaf, kind in pairs]


def _walk(tree: Any, kind: LeafKind, nnx: Any) -> Iterator[tuple[Any, LeafKind]]:
    def is_linen(node: Any) -> bool:
        return isinstance(node, Mapping) and "params" in node and "batch_stats" in node

    marked = {}
    if nnx is not None:
        marked = {
            nnx.Param: LeafKind.WEIGHT,
            nnx.BatchStat: LeafKind.STATISTIC,
            nnx.Module: LeafKind.OTHER,
        }
    kind = next((own for cls, own in marked.items() if isinstance(tree, cls)), kind)
    for path, node in jax.tree.leaves_with_path(
        tree, lambda node: node is not tree and (isinstance(node, (*marked,)) or is_linen(node))
    ):
        own = LeafKind.STATISTIC if is_linen(tree) and path[0].key == "batch_stats" else kind
        if is_array(node):
            yield node, own
        elif path:
            yield from _walk(node, own, nnx)
