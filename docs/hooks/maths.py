"""An MkDocs hook that typesets LaTeX as MathML, which browsers show without a script.

Arithmatex finds `$...$` and `$$...$$` outside code. Inline maths has no space just inside its
dollars and no digit just after them, so prices such as "$5 or $10" and "$5-$10" stay text.
"""

import html
import re
from typing import Any

from math_core import LatexError, LatexToMathML
from mkdocs.exceptions import PluginError

MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>(?=(\d?))', re.DOTALL)


def on_page_content(content: str, page: Any, **_: Any) -> str:
    converter = LatexToMathML()

    def typeset(match: re.Match[str]) -> str:
        tag, escaped, digit_after = match.groups()
        if digit_after:
            return f"${escaped}$"
        latex = html.unescape(escaped)
        try:
            mathml = converter.convert_with_global_state(latex, displaystyle=tag == "div")
        except LatexError as error:
            raise PluginError(f"{page.file.src_uri}: cannot typeset {latex}: {error}") from error
        return f'<{tag} class="maths">{mathml}</{tag}>'

    return MARKED.sub(typeset, content)
