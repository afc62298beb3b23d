"""Lets one ready-made constraint take the options of another."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any


def with_options_of(other: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Give `fn(limit, **options)` the keywords and defaults of `other`, with its own `name`."""

    def decorate(fn: Callable[..., Any]) -> Callable[..., Any]:
        own = inspect.signature(fn)
        _, *options, name = inspect.signature(other).parameters.values()
        limit, name = next(iter(own.parameters.values())), name.replace(default=fn.__name__)
        signature = own.replace(parameters=[limit, *options, name])

        @wraps(fn)
        def filled(*args: Any, **kwargs: Any) -> Any:
            given = signature.bind(*args, **kwargs)
            given.apply_defaults()
            return fn(**given.arguments)

        vars(filled)["__signature__"] = signature
        return filled

    return decorate
