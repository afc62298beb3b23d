"""Whether private names may be used, and how to look one up."""

import importlib
import os
from typing import Any

import torch

use_private = os.environ.get("TORCHPENAL_PRIVATE_APIS") != "0"

# Some private code can change its meaning and keep its name. It is used on this release only.
TESTED_TORCH = torch.__version__.split(".")[:2] in (["2", "13"], ["2", "14"], ["2", "15"])


def find(module: str, name: str) -> Any:
    """A module's attribute; or None, if it is missing or private names are switched off."""
    if not use_private:
        return None
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None
