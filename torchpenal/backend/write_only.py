"""A proxy that tells whether code only writes to a value, as it does to a log or a counter."""

import types
from collections import deque
from typing import Any, NoReturn

from torchpenal.backend.contents import fields

_WRITERS = frozenset("append appendleft extend add update clear".split())
_CONTAINERS = (list, set, deque, dict)


class WasRead(Exception):
    """The code tried to learn something from the value."""


def write_only(value: Any, reads: list[str]) -> Any:
    """A proxy for `value` that accepts writes, and gives back what was written through it.

    Anything else is noted in `reads`, and raises. Sums and products with it are proxies too.
    """

    def read(*_: Any) -> NoReturn:
        reads.append(type(value).__name__)
        raise WasRead

    # No proxy can notice `is None` or `is True`, and torch's C++ would crash on one for a tensor.
    is_number = type(value) in (int, float)
    is_object = isinstance(value, types.SimpleNamespace) or fields(value)
    if not (is_number or is_object or isinstance(value, _CONTAINERS)):
        read()
    written: dict[Any, Any] = {}

    def itself(proxy: Any, _: Any) -> Any:
        return proxy

    def put(_: Any, key: Any, item: Any) -> None:
        written[key if isinstance(key, str | int) else None] = item

    def item(_: Any, key: Any) -> Any:
        if isinstance(value, dict) and key in written and key is not None:
            return written[key]
        return write_only(value[key], reads)

    def attribute(proxy: Any, name: str) -> Any:
        if name == "__class__":
            return type(value)
        if name in written and not isinstance(value, dict):
            return written[name]
        if isinstance(value, _CONTAINERS) and name in _WRITERS:
            return lambda *_, **__: written.clear()
        if isinstance(method := getattr(type(value), name, None), types.FunctionType):
            return types.MethodType(method, proxy)
        return write_only(fields(value).get(name), reads)

    arithmetic = [f"{i}{name}" for i in ("", "i") for name in ("add", "sub", "mul", "truediv")]
    methods = {
        **dict.fromkeys("bool len iter contains eq ne hash repr str format".split(), read),
        **dict.fromkeys(arithmetic, itself),
        **{"getattribute": attribute, "setattr": put, "getitem": item, "setitem": put},
    }
    return type("WriteOnly", (), {f"__{name}__": method for name, method in methods.items()})()


def is_write_only(value: Any) -> bool:
    """Whether `write_only` made this value."""
    return (type(value).__name__, type(value).__module__) == ("WriteOnly", __name__)
