"""Turns a recording into Python code, with only such changes as keep every bit of the result."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from torchpenal.backend import compat
from torchpenal.backend.replay.guards import Guards
from torchpenal.backend.replay.recording import Node, Value, mapped, values_in

# `torch.name` takes the same arguments as these operations, and is quicker to call.
_FUNCTIONS = frozenset(
    """add sub mul div pow mm bmm addmm baddbmm addcmul lerp relu sigmoid tanh exp log abs neg sqrt
    where cat stack sum mean clamp clamp_min maximum minimum gt lt ge le eq ne""".split()
)
_METHODS = frozenset("clone copy_ add_ sub_ mul_ addcmul_ lerp_ masked_fill".split())
_ELEMENTWISE = frozenset("add sub mul div pow relu".split())  # each has an in-place method


def _layout(value: Value) -> tuple[Any, ...]:
    return value.shape, value.stride, value.dtype


def _key(nest: Any) -> Any:
    """Equal for arguments that are sure to hold the same numbers."""
    if isinstance(nest, Value):
        return id(nest.owner), _layout(nest), nest.offset
    if isinstance(nest, dict):
        return tuple((name, _key(item)) for name, item in nest.items())
    return tuple(map(_key, nest)) if isinstance(nest, tuple | list) else repr(nest)


def _with_scalar_factor(node: Node) -> Node:
    """A product with a constant whose entries are all alike takes that number instead."""
    if node.name == "mul" and not node.kwargs and len(values_in(node.args)) == 2:
        for factor, other in (node.args, node.args[::-1]):
            is_number = factor.fill is not None and not factor.owner.writes
            if is_number and factor.dtype == other.dtype and _layout(other) == _layout(node.result):
                return replace(node, args=(other, factor.fill))
    return node


def _copied_argument(node: Node) -> Value | None:
    """The argument of which the result is only a copy, if there is one."""
    by_one = node.name in ("mul", "pow", "div") and not node.kwargs and node.args[1] == 1
    source = node.args[0] if by_one or node.name == "clone" else None
    is_same = isinstance(source, Value) and _layout(source) == _layout(node.result)
    return source if is_same and not source.owner.writes else None  # type: ignore[union-attr]


def _simplified(nodes: list[Node], outputs: list[Value]) -> list[Node]:
    """Drop views, small constants, copies, repeated work, and then all that nothing needs."""
    private = {output.owner for output in outputs}  # the caller may write into these
    merged: dict[Value, Value] = {}  # an owner of memory, and an earlier value that is equal to it
    earlier: dict[Any, Node] = {}
    kept = []

    def resolved(value: Value) -> Value:
        if (same := merged.get(value.owner)) is None:
            return value
        offset = same.offset + value.offset - value.owner.offset
        return replace(value, base=same.owner, offset=offset, content=None)

    for node in nodes:
        results = values_in(node.result)
        if results and all(value.base for value in results) and not node.has_effect:
            continue  # a view is made from its owner where it is used
        arguments = mapped(resolved, (node.args, node.kwargs), Value)
        node = _with_scalar_factor(replace(node, args=arguments[0], kwargs=arguments[1]))
        if not node.has_effect and not any(v.writes or v in private for v in results):
            if all(value.content is not None for value in results):
                continue
            if (source := _copied_argument(node)) is not None:
                merged[node.result] = source
                continue
            key = (node.operation, _key((node.args, node.kwargs)), tuple(node.versions))
            if (first := earlier.setdefault(key, node)) is not node:
                merged.update(zip(results, values_in(first.result), strict=True))
                continue
        kept.append(node)
    needed, live = set(private), []
    for node in reversed(kept):
        if node.has_effect or any(value in needed for value in values_in(node.result)):
            needed.update(value.owner for value in values_in((node.args, node.kwargs)))
            live.append(node)
    return live[::-1]


class _Writer:
    """Writes the lines that run some nodes."""

    def __init__(self, guards: Guards) -> None:
        self._constant = guards.constant
        self.variables: dict[Value, str] = {}

    def expression(self, nest: Any) -> str:
        if isinstance(nest, Value):
            return self._tensor(nest)
        if isinstance(nest, tuple | list):
            items = "".join(f"{self.expression(item)}, " for item in nest)
            return f"[{items}]" if isinstance(nest, list) else f"({items})"
        return repr(nest) if nest is None or type(nest) in (int, bool) else self._constant(nest)

    def _tensor(self, value: Value) -> str:
        owner = value.owner
        name = owner.name or self.variables.get(owner)
        shift = value.offset - owner.offset
        is_whole = _layout(value) == _layout(owner) and not shift
        if name is None:
            assert owner.content is not None
            stored = torch.empty_strided(
                owner.shape, owner.stride, dtype=owner.dtype, device=owner.content.device
            )
            return self._constant(
                stored.copy_(owner.content).as_strided(value.shape, value.stride, shift)
            )
        if is_whole:
            return name
        offset = f", {name}.storage_offset() + {shift}" if shift else ""
        return f"{name}.as_strided({value.shape}, {value.stride}{offset})"

    def line(self, node: Node, dying: list[Value]) -> str:
        """`dying` holds the owners that no later node uses."""
        args = [self.expression(arg) for arg in node.args]
        args += [f"{name}={self.expression(arg)}" for name, arg in node.kwargs.items()]
        first, inputs = node.args[0] if node.args else None, values_in((node.args, node.kwargs))
        on_tensor = isinstance(first, Value)
        if (
            node.name in _ELEMENTWISE
            and on_tensor
            and not node.has_effect
            and first.owner in dying  # type: ignore[union-attr]
            and _layout(first) == _layout(node.result)  # type: ignore[arg-type]
            and first.offset == 0  # type: ignore[union-attr]
            and sum(value.owner is first.owner for value in inputs) == 1  # type: ignore[union-attr]
        ):
            call = f"{args[0]}.{node.name}_({', '.join(args[1:])})"  # spares an allocation
        elif node.name in _METHODS:
            call = f"{args[0]}.{node.name}({', '.join(args[1:])})"
        else:
            is_plain = node.name in _FUNCTIONS and (on_tensor or node.name in ("cat", "stack"))
            function = getattr(torch, node.name) if is_plain else compat.direct_call(node.operation)
            call = f"{self._constant(function)}({', '.join(args)})"
        if isinstance(node.result, Value):
            return f"{self._target(node.result)} = {call}"
        targets = "".join(f"{self._target(value)}, " for value in node.result or ())
        return f"{targets}= {call}" if targets else call

    def _target(self, value: Any) -> str:
        if not isinstance(value, Value) or value.base or value.name or value in self.variables:
            return "_"
        return self.variables.setdefault(value, f"t{len(self.variables)}")


def build(guards: Guards, nodes: list[Node], result: Any) -> Callable[..., Any]:
    """A function of the guards' roots that gives `result`, or None if something has changed."""
    outputs = values_in(result)
    nodes, writer = _simplified(nodes, outputs), _Writer(guards)
    last_use = {v.owner: n for n in nodes for v in values_in((n.result, n.args, n.kwargs))}
    for output in outputs:
        last_use.pop(output.owner, None)
    body = []
    for node in nodes:
        used = dict.fromkeys(v.owner for v in values_in((node.args, node.kwargs, node.result)))
        dying = [owner for owner in used if last_use.get(owner) is node]
        body.append(writer.line(node, [owner for owner in dying if owner in writer.variables]))
        body += [f"del {writer.variables[owner]}" for owner in dying if owner in writer.variables]
    body.append(f"return {writer.expression(result)}")
    lines = [
        "def replay(roots, only_check=False):",
        "    try:",
        *(f"        {line}" for line in guards.lines),
        "    except (LookupError, AttributeError, ValueError):  # a name or a cell was deleted",
        "        return None",
        "    if only_check: return True",
        f"    with {guards.constant(compat.below_autograd)}():",
        *(f"        {line}" for line in body),
    ]
    # The text holds only generated names, shapes, and attribute names as quoted strings.
    namespace = dict(guards.constants)
    exec(compile("\n".join(lines), "<torchpenal replay>", "exec"), namespace)
    return namespace.pop("replay")
