"""Rewrites of the graph that torch's compiler gets. Each keeps the result and saves time."""

from collections.abc import Sequence
from operator import getitem
from typing import Any

import torch
from torch._inductor import inductor_prims
from torch._inductor.custom_graph_pass import CustomGraphPass, get_hash_for_files
from torch.fx import Graph, Node, map_arg
from torch.utils._pytree import tree_leaves

aten: Any = torch.ops.aten
_ELEMENTWISE = (aten.add.Tensor, aten.sub.Tensor, aten.mul.Tensor)
_RESHAPES = (aten.reshape.default, aten.view.default, aten._unsafe_view.default)
_SHRINKING = (aten.avg_pool2d.default, torch.ops.prims._low_memory_max_pool_with_offsets.default)
_POOLS = (
    *_SHRINKING,
    aten.avg_pool2d_backward.default,
    aten.max_pool2d_with_indices_backward.default,
)
_NARROW = 16  # the float32 numbers in a wide SIMD register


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


def _turn_narrow_product(product: Node) -> None:
    """MKL takes about twice as long for a result with a few columns as for its transpose."""
    result = _example(product)
    on_mkl = result.device.type == "cpu" and torch.backends.mkl.is_available()
    if not (on_mkl and result.dtype == torch.float32):
        return
    if 1 < result.shape[2] < _NARROW <= result.shape[1]:

        def turned(node: Any) -> Node:
            return _emit(product, aten.permute.default, node, [0, 2, 1])

        left, right = product.args
        same = turned(_emit(product, aten.bmm.default, turned(right), turned(left)))
        dense = _emit(product, aten.clone.default, same, memory_format=torch.contiguous_format)
        _replace(product, dense)


def _laid_out(before: Node, node: Node, order: list[int]) -> Node:
    """The node, with its dimensions in this order in memory."""
    strides = torch.empty_permuted(_example(node).shape, order, device="meta").stride()
    return _emit(before, inductor_prims.force_stride_order, node, strides)


def _write_channels_last(joined: Any) -> None:
    """Has a grouped convolution's operand written in the layout that it is read in."""
    turned: Any = joined.args[0] if joined.target in _RESHAPES else joined
    if turned.target is not aten.permute.default or list(turned.args[1]) != [1, 0, 2, 3, 4]:
        return
    source = turned.args[0]
    if source.op == "call_function" and torch.Tag.pointwise in getattr(source.target, "tags", ()):
        turned.replace_input_with(source, _laid_out(turned, source, [1, 3, 4, 0, 2]))


def _pool_side_by_side(pool: Any) -> None:
    """vmap pools the agents' rows one after another, which costs a transpose on either side.

    With their channels side by side and last, as in the convolutions, it costs none.
    """
    stacked = pool.args[0]
    if stacked.target not in _RESHAPES or _example(stacked).device.type != "cpu":
        return
    source = _example(stacked.args[0]).shape
    if len(source) != 5 or _example(stacked).shape != (source[0] * source[1], *source[2:]):
        return
    agents, rows, channels = source[:3]

    def exchanged(node: Node, before: Sequence[int], after: Sequence[int]) -> Node:
        positions = _example(node).shape[2:]
        node = _emit(pool, aten.reshape.default, node, [*before, channels, *positions])
        node = _emit(pool, aten.permute.default, node, [1, 0, 2, 3, 4])
        return _emit(pool, aten.reshape.default, node, [*after, *positions])

    def joined(node: Node) -> Node:
        return exchanged(node, (agents, rows), (rows, agents * channels))

    def parted(node: Node) -> Node:
        if pool.target in _SHRINKING:  # the compiler writes these out
            node = _laid_out(pool, node, [0, 2, 3, 1])
        node = exchanged(node, (rows, agents), (agents * rows, channels))
        return _emit(pool, aten.clone.default, node, memory_format=torch.contiguous_format)

    result = _emit(pool, pool.target, *map_arg(pool.args, joined), **pool.kwargs)
    if isinstance(_example(pool), torch.Tensor):
        _replace(pool, parted(result))
        return
    for item in [*pool.users]:
        _replace(item, parted(_emit(pool, getitem, result, item.args[1])))


class Rewrites(CustomGraphPass):
    """On a CPU every `cat` is written out. Moved last, it is the round's one full-size result."""

    def __call__(self, graph: Graph) -> None:
        convolves = graph.find_nodes(op="call_function", target=aten.convolution.default)
        for node in [*graph.nodes]:
            if node.target in _POOLS and convolves:
                _pool_side_by_side(node)
            elif node.target is aten.convolution_backward.default:
                _write_channels_last(node.args[0])
            elif node.target in _ELEMENTWISE:
                _join_later(node)
            elif node.target is aten.split_with_sizes.default:
                _skip_join(node)
            elif node.target is aten.bmm.default:
                _turn_narrow_product(node)
        graph.eliminate_dead_code()

    def uuid(self) -> bytes:
        """What torch's cache of compiled code knows these rewrites by."""
        return get_hash_for_files((__file__,))


class EarlySkips(Rewrites):
    """Torch skips such joins too, but only after it has chosen which tensors to write over. An
    out-of-place `index_put` on a piece would then change the weights or the batch.
    """

    def __call__(self, graph: Graph) -> None:
        for split in graph.find_nodes(op="call_function", target=aten.split_with_sizes.default):
            _skip_join(split)
        graph.eliminate_dead_code()
