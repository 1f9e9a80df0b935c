"""A MkDocs hook that converts LaTeX to MathML, which browsers typeset without scripts or a network.

Formulas are written as GitHub and Jupyter read them: `$...$` inline, and a `math` fence or
`$$...$$` for display. The Arithmatex extension finds them in the Markdown.
"""

import html
import re

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_page_markdown(markdown, **_):
    """Rewrite GitHub's `math` fences as the `$$` blocks that Arithmatex reads."""
    return re.sub(r"^```math\n(.*?)^```", r"$$\n\1$$", markdown, flags=re.S | re.M)


def on_page_content(content, **_):
    """Replace each formula that Arithmatex has marked by its MathML."""

    def replacement(match):
        tag, latex = match.groups()
        formula = mathml(html.unescape(latex), "block" if tag == "div" else "inline")
        return f'<{tag} class="formula">{formula}</{tag}>'

    return FORMULA.sub(replacement, content)


def mathml(latex, display):
    """Convert one formula, and fail the build if the converter does not know part of it."""
    # A font's primes are raised already, and would be tiny as superscripts.
    primed = latex.replace("''", r"\text{″}").replace("'", r"\text{′}")
    result = convert(primed.strip(), display=display)
    # The converter copies an unknown command, or the & of an unknown environment, to its output.
    if unknown := re.search(r"\\[A-Za-z]+|&(?!#)", result):
        raise PluginError(f"Cannot typeset {unknown[0]} in the formula {latex.strip()}")
    # Browsers would stretch the bars of a norm, and space them, ∇, ∂ and / like binary operators.
    tight = r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>'
    result = re.sub(r"<mo[^>]*>(&#x0(?:007C|2016|2207|2202|002F);)</mo>", tight, result)
    # As in TeX, function names have thin spaces around them, and capital Greek letters are upright.
    spaced = r'<mo lspace="0.17em" rspace="0.17em">\1</mo>'
    result = re.sub(r"<m[io]>([a-z]{3})</m[io]>", spaced, result)
    return re.sub(r"<mi>(&#x003(?:9.|A.);)</mi>", r'<mi mathvariant="normal">\1</mi>', result)
