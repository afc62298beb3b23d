"""An MkDocs hook that turns LaTeX into MathML, which browsers typeset without a script."""

import html
import re

from latex2mathml.converter import convert

# What pymdownx.arithmatex leaves in its generic mode: \(...\) in a span, or \[...\] in a div.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def typeset(formula: re.Match[str]) -> str:
    tag, latex = formula[1], html.unescape(formula[2]).strip()
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    # The converter passes an unknown command through as text.
    if unknown := re.search(r"\\[a-zA-Z]+", mathml):
        raise ValueError(f"latex2mathml does not know {unknown[0]}, in: {latex}")
    return f'<{tag} class="arithmatex">{mathml}</{tag}>'


def on_page_content(content: str, **_: object) -> str:
    return FORMULA.sub(typeset, content)
