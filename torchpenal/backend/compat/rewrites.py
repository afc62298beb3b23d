"""Rewrites of the graph that torch's compiler gets. Each keeps the result and saves time."""

from typing import Any

import torch
from torch._inductor.custom_graph_pass import CustomGraphPass, get_hash_for_files
from torch.fx import Graph, Node, map_arg
from torch.utils._pytree import tree_leaves

aten: Any = torch.ops.aten
_ELEMENTWISE = (aten.add.Tensor, aten.sub.Tensor, aten.mul.Tensor)


def _example(node: Any) -> Any:
    """A tensor without data, which has the node's shape and dtype."""
    return node.meta["val"]


def _emit(before: Node, operator: Any, *args: Any, **kwargs: Any) -> Node:
    with before.graph.inserting_before(before), tree_leaves(_example(before))[0].fake_mode:
        node = before.graph.call_function(operator, args, kwargs)
        node.meta["val"] = operator(*map_arg(args, _example), **kwargs)
    return node


def _replace(old: Node, new: Node) -> None:
    old.replace_all_uses_with(new)
    old.graph.erase_node(old)


def _pieces(node: Any) -> list[Node]:
    """The matrices that the node joins side by side, if that is what it does."""
    if not isinstance(node, Node) or node.target is not aten.cat.default or node.args[1:] != (1,):
        return []
    pieces: Any = node.args[0]
    alike = all(_example(p).ndim == 2 and _example(p).dtype == _example(node).dtype for p in pieces)
    return pieces if alike else []


def _widths(pieces: list[Node]) -> list[int]:
    return [_example(piece).shape[1] for piece in pieces]


def _join_later(node: Node) -> None:
    """`w - lr * cat(pieces)` becomes one step for each piece, and then a `cat`."""
    joined = next((a for a in node.all_input_nodes if _pieces(a) and len(a.users) == 1), None)
    if joined is None or _example(joined).shape != _example(node).shape:
        return
    widths = _widths(_pieces(joined))

    def columns(operand: Any, number: int) -> Any:
        if _widths(_pieces(operand)) == widths:
            return _pieces(operand)[number]
        example = _example(operand) if isinstance(operand, Node) else operand
        if not isinstance(example, torch.Tensor) or example.shape[-1:] != (sum(widths),):
            return operand  # it broadcasts along the row
        start = sum(widths[:number])
        return _emit(node, aten.slice.Tensor, operand, -1, start, start + widths[number])

    results = [
        _emit(node, node.target, *[columns(a, number) for a in node.args], **node.kwargs)
        for number in range(len(widths))
    ]
    _replace(node, _emit(node, aten.cat.default, results, 1))


def _skip_join(split: Any) -> None:
    """`split(cat(pieces))` becomes the pieces."""
    joined, dim = split.args[0], (*split.args, 0)[2]
    if joined.target is not aten.cat.default:
        return
    pieces, result = joined.args[0], _example(joined)
    parts = [(part.shape, part.dtype) for part in _example(split)]
    same_dim = ((*joined.args, 0)[1] - dim) % result.ndim == 0
    if not same_dim or parts != [(_example(p).shape, _example(p).dtype) for p in pieces]:
        return
    for item in [*split.users]:
        _replace(item, pieces[item.args[1]])
    split.graph.erase_node(split)


class Rewrites(CustomGraphPass):
    """On a CPU every `cat` is written out. Moved last, it is the round's one full-size result."""

    def __call__(self, graph: Graph) -> None:
        for node in [*graph.nodes]:
            if node.target in _ELEMENTWISE:
                _join_later(node)
            elif node.target is aten.split_with_sizes.default:
                _skip_join(node)
        graph.eliminate_dead_code()

    def uuid(self) -> bytes:
        """What torch's cache of compiled code knows these rewrites by."""
        return get_hash_for_files((__file__,))


class EarlySkips(Rewrites):
    """Torch 2.13 skips such joins too, but only after it has chosen which tensors to write over. An
    out-of-place `index_put` on a piece would then change the weights or the batch.
    """

    def __call__(self, graph: Graph) -> None:
        for split in graph.find_nodes(op="call_function", target=aten.split_with_sizes.default):
            _skip_join(split)
        graph.eliminate_dead_code()


def options() -> dict[str, Any]:
    """What gives `torch.compile` these rewrites."""
    return {"post_grad_custom_pre_pass": EarlySkips(), "post_grad_custom_post_pass": Rewrites()}
