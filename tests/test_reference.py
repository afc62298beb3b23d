"""The API reference lists exactly the public names."""

import re
from pathlib import Path
from types import ModuleType

import torchpenal as tp

PAGES = sorted((Path(__file__).parents[1] / "docs" / "reference").glob("*.md"))


def public_names(module):
    for name in module.__all__:
        yield f"{module.__name__}.{name}"
        if isinstance(member := getattr(module, name), ModuleType):
            yield from public_names(member)


def test_the_reference_has_each_public_name_once_and_no_other():
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert sorted(re.findall(r"^::: (\S+)", text, re.MULTILINE)) == sorted(public_names(tp))
