"""Finds out whether a model gives logits or probabilities, from the operations that it runs.

Values cannot tell: a model's logits may all lie in [0, 1]. So one forward pass is traced, and
interval arithmetic gives the range that the output has for any weights and any input. An output
whose range is not found is read as a logit. Unless it comes from an affine layer, reports check
that reading against its values.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchpenal.constraints import units
from torchpenal.constraints.units import Units

SLACK = 1e-3
"""How far a probability may leave [0, 1], as with an epsilon that keeps a logarithm finite."""

Scale = Literal["logit", "probability", "log-probability", "positive"]


class Range(NamedTuple):
    """The least and the greatest value that a tensor's elements can take."""

    low: float = -math.inf
    high: float = math.inf


class Head(NamedTuple):
    """What a model's last operations say of its output.

    Attributes:
        scale: `"positive"` is an output that is never negative, and yet no probability.
        unit_axes: Those along which the last layer put several units, or None if that is unknown.
        ends_in_log: Whether the output is a logarithm, perhaps reshaped or averaged.
        is_affine: Whether the output comes from an affine layer whose inputs are no probabilities.
            Then it is a logit, whatever its values.
        ends_in_sigmoid: Whether each entry is a probability of its own, as a label's would be.
    """

    scale: Scale = "logit"
    unit_axes: tuple[int, ...] | None = None
    ends_in_log: bool = False
    is_affine: bool = False
    ends_in_sigmoid: bool = False


_ANY, _UNIT, _LOG_UNIT = Range(), Range(0.0, 1.0), Range(-math.inf, 0.0)
_FIXED_RANGES = {
    **dict.fromkeys(["sigmoid", "expit", "hardsigmoid", "ndtr"], _UNIT),
    **dict.fromkeys(["softmax", "softmin", "gumbel_softmax"], _UNIT),
    **dict.fromkeys(["log_softmax", "log_sigmoid", "logsigmoid", "log_ndtr"], _LOG_UNIT),
    **dict.fromkeys(["tanh", "erf", "softsign"], Range(-1.0, 1.0)),
    **dict.fromkeys(["ones", "ones_like", "new_ones"], Range(1.0, 1.0)),
    **dict.fromkeys(["zeros", "zeros_like", "new_zeros"], Range(0.0, 0.0)),
    "relu6": Range(0.0, 6.0),
}
_LOGARITHMS = {"log", "log1p", "logsumexp", "logaddexp"}
_LAYERS = {"linear", *units.CONVOLUTIONS}
_PRODUCTS = {"matmul", "mm", "mv"}
_NEVER_NEGATIVE = {"relu", "softplus", "abs", "square"}
_KEEPS_RANGE = {
    *(units.MOVES_AXES | units.RESHAPES | units.RESAMPLES),
    *("expand", "expand_as", "broadcast_to", "repeat", "repeat_interleave", "tile"),
    *("getitem", "select", "gather", "take_along_dim", "masked_select"),
    *("unbind", "flip", "roll", "atleast_1d", "atleast_2d"),
    *("to", "type", "type_as", "float", "double", "half", "bfloat16", "cpu", "cuda", "contiguous"),
    *("clone", "detach", "data", "requires_grad", "dropout", "masked_fill", "nan_to_num"),
    *("mean", "nanmean", "median", "amax", "amin", "max", "min", "round"),
}
_KEEPS_UNIT_RANGE = {"abs", "sqrt", "square", "prod", "cumprod"}
_SYNONYMS = {
    **dict.fromkeys(["truediv", "itruediv", "true_divide", "divide", "idiv"], "div"),
    **dict.fromkeys(["radd", "iadd"], "add"),
    **dict.fromkeys(["rmul", "imul", "multiply"], "mul"),
    **dict.fromkeys(["isub", "subtract"], "sub"),
    "rtruediv": "rdiv",
    "negative": "neg",
    "clip": "clamp",
}


def _spanning(*values: float) -> Range:
    """The smallest range that holds all the values."""
    return _ANY if any(map(math.isnan, values)) else Range(min(values), max(values))


def _product(a: Range, b: Range) -> Range:
    return _spanning(*(x * y if x and y else 0.0 for x in a for y in b))


def _negated(a: Range) -> Range:
    return Range(-a.high, -a.low)


def _sum(a: Range, b: Range) -> Range:
    return _spanning(a.low + b.low, a.high + b.high)


def _reciprocal(a: Range) -> Range:
    return _spanning(*(1 / x if x else math.inf for x in a)) if a.low >= 0 else _ANY


def _log(a: Range) -> Range:
    return _spanning(*(math.log(x) if x else -math.inf for x in a)) if a.low >= 0 else _ANY


_UNARY: dict[str, Callable[[Range], Range]] = {
    "neg": _negated,
    "reciprocal": _reciprocal,
    "log": _log,
    "log1p": lambda a: _log(_sum(a, Range(1.0, 1.0))),
    "exp": lambda a: Range(*(math.exp(x) if x < 700 else math.inf for x in a)),
    "relu": lambda a: a if a.low >= 0 else _ANY,
}
_BINARY: dict[str, Callable[[Range, Range], Range]] = {
    "add": _sum,
    "sub": lambda a, b: _sum(a, _negated(b)),
    "rsub": lambda a, b: _sum(b, _negated(a)),
    "mul": _product,
    "div": lambda a, b: _product(a, _reciprocal(b)),
    "rdiv": lambda a, b: _product(b, _reciprocal(a)),
    **dict.fromkeys(["max", "min", "maximum", "minimum"], lambda a, b: _spanning(*a, *b)),
}


class _TensorFacts(NamedTuple):
    """What is known of one tensor. Holding the tensor keeps its `id` from being reused."""

    tensor: Any = None
    range: Range = _ANY
    units: Units | None = None
    summands: tuple[Any, ...] = ()  # tensors that are not negative, and no greater than this one
    operation: str = ""  # the last one that did more than move, select or average elements
    may_hold_probabilities: bool = False  # even if its range has been lost since
    is_affine: bool = False  # as in `Head`


class _RangeTracer(TorchFunctionMode):
    """Records the range and the units of each tensor that a forward pass makes."""

    def __init__(self) -> None:
        self._facts: dict[int, _TensorFacts] = {}

    def facts(self, value: Any) -> _TensorFacts:
        if isinstance(value, int | float):
            return _TensorFacts(range=Range(float(value), float(value)))
        if isinstance(value, Tensor) and value.dtype == torch.bool:
            return _TensorFacts(range=_UNIT)
        return self._facts.get(id(value), _TensorFacts())

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        name = getattr(func, "__name__", "")
        if name == "__get__":  # a property, such as `.T`
            name = getattr(func.__self__, "__name__", "")
        name = name.strip("_").removeprefix("special_")
        name = _SYNONYMS.get(name, name)
        args = args or tuple(kwargs.values())[:1] or (None,)
        if name == "setitem":
            ends = (*self.facts(args[0]).range, *self.facts(args[2]).range)
            self._facts[id(args[0])] = _TensorFacts(
                args[0],
                _spanning(*ends),
                None if self.facts(args[2]).units else self.facts(args[0]).units,
                may_hold_probabilities=self._takes_probabilities(args),
            )
        for output in result if isinstance(result, tuple | list) else [result]:
            if isinstance(output, Tensor) and output.is_floating_point():
                found = self._range(name, args, kwargs, output)
                held = self._units(name, args, kwargs, output)
                adds = name in ("add", "sum") and all(
                    self.facts(term).range.low >= 0 for term in args[: 1 + (name == "add")]
                )
                summands = tuple(args[:2]) if adds else ()
                last = self.facts(args[0]).operation if _keeps_range(name, args, kwargs) else name
                shares = self._may_give_probabilities(name, args, kwargs, found)
                affine = self._is_affine(name, args, kwargs)
                facts = _TensorFacts(output, found, held, summands, last, shares, affine)
                self._facts[id(output)] = facts
        return result

    def _units(self, name: str, args: Any, kwargs: dict[str, Any], output: Tensor) -> Units | None:
        try:
            return units.units_after(name, args, kwargs, output, lambda x: self.facts(x).units)
        except (AttributeError, LookupError, RuntimeError, TypeError, ValueError):
            return None  # an unusual spelling of an operation must not fail the user's model

    def _takes_probabilities(self, args: Any) -> bool:
        return any(
            self._takes_probabilities(arg)
            if isinstance(arg, tuple | list)
            else self.facts(arg).may_hold_probabilities
            for arg in args
        )

    def _may_give_probabilities(
        self, name: str, args: Any, kwargs: dict[str, Any], found: Range
    ) -> bool:
        """Whether an operation squashes or normalises, or passes on the result of one that did."""
        if name in _LAYERS and isinstance(args[2] if args[2:] else kwargs.get("bias"), Tensor):
            return False  # a mixture has no bias
        normalises = name == "div" and isinstance(args[-1], Tensor)
        squashes = 0 <= found.low < found.high <= 1 + SLACK
        return normalises or squashes or self._takes_probabilities([*args, *kwargs.values()])

    def _is_affine(self, name: str, args: Any, kwargs: dict[str, Any]) -> bool:
        if _keeps_range(name, args, kwargs):
            return self.facts(args[0]).is_affine
        if len(args) < 2 or self._takes_probabilities(args):
            return False
        if name in ("add", "sub"):  # a bias, or a skip connection
            return any(self.facts(term).is_affine for term in args)
        # Weights that the pass itself computed may be a mixture's.
        return name in _LAYERS | _PRODUCTS and not self.facts(args[1]).operation

    def _range(self, name: str, args: Any, kwargs: dict[str, Any], output: Tensor) -> Range:
        first = self.facts(args[0]).range
        other = args[1] if len(args) > 1 else kwargs.get("other")
        if name in _FIXED_RANGES:
            return _FIXED_RANGES[name]
        if name == "neg" and self.facts(args[0]).operation == "softplus":
            return _LOG_UNIT
        if name in _KEEPS_UNIT_RANGE or (name == "pow" and self.facts(other).range.low > 0):
            return _UNIT if first.low >= 0 and first.high <= 1 else _ANY
        if name in _UNARY:
            return _UNARY[name](first)
        if name == "div" and any(args[0] is term for term in self.facts(other).summands):
            return _UNIT  # a softmax or a sigmoid, written out
        if _keeps_range(name, args, kwargs):
            return first
        if name == "hardtanh":
            limits = dict(zip(("min_val", "max_val"), args[1:], strict=False)) | kwargs
            ends = [limits.get("min_val", -1.0), limits.get("max_val", 1.0)]
            return _spanning(*(min(max(end, ends[0]), ends[1]) for end in first))
        if name == "normalize":
            is_share = first.low >= 0 or self.facts(args[0]).operation in _NEVER_NEGATIVE
            return _UNIT if is_share and kwargs.get("p", other) == 1 else Range(-1.0, 1.0)
        if name in _BINARY and "alpha" not in kwargs:
            return _BINARY[name](first, self.facts(other).range)
        if name in units.JOINS or name == "where":
            values = [a for a in args if getattr(a, "dtype", None) != torch.bool]  # not the mask
            parts = args[0] if name in units.JOINS else values
            ends = [end for part in parts for end in self.facts(part).range]
            return _spanning(*ends) if ends else _ANY
        if name == "sum" and output.numel():
            count = args[0].numel() / output.numel()
            return _product(first, Range(count, count))
        if name in ("clamp", "clamp_min", "clamp_max"):
            keys = ("max",) if name == "clamp_max" else ("min", "max")
            limits = dict(zip(keys, args[1:], strict=False)) | kwargs
            low, high = self.facts(limits.get("min")).range, self.facts(limits.get("max")).range
            clamped = Range(max(first.low, low.low), min(first.high, high.high))
            # A logit that is clamped on one side stays a logit, as under a ReLU.
            is_unit = clamped.low >= 0 and clamped.high <= 1
            return clamped if first != _ANY or is_unit else _ANY
        return _ANY


def _keeps_range(name: str, args: Any, kwargs: dict[str, Any]) -> bool:
    """Whether an operation only moves, selects or averages its first argument's elements."""
    other = args[1] if len(args) > 1 else kwargs.get("other")
    return name in _KEEPS_RANGE and not (name in _BINARY and isinstance(other, Tensor))


def output_and_head(
    forward: Callable[[Any, Any], Tensor], model: Any, batch: Any
) -> tuple[Tensor, Head]:
    """The model's output, and what its last operations say of it."""
    with _RangeTracer() as tracer:
        output = forward(model, batch)
    facts = tracer.facts(output)
    (low, high), axes = facts.range, facts.units.axes if facts.units else None
    scale: Scale = "logit"
    if 0 <= low < high <= 1 + SLACK:
        scale = "probability"
    elif 0 <= low < high and facts.operation not in ("relu6", "hardtanh"):  # as under a ReLU
        scale = "positive"
    elif low < high <= SLACK:
        scale = "log-probability"
    last = facts.operation
    return output, Head(scale, axes, last in _LOGARITHMS, facts.is_affine, last == "sigmoid")
