"""Formulas become MathML when the site is built, so a browser needs no script to show them."""

import html
import logging
import re

from mathml import typeset
from mkdocs.structure.pages import Page

_LOG = logging.getLogger("mkdocs.hooks.maths")
# This is how the Markdown extension arithmatex marks $…$ and $$…$$.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_CODE = re.compile(r"<code.*?</code>", re.DOTALL)


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Typeset the formulas of a page, and warn of any that would show as raw TeX."""

    def replace(formula: re.Match[str]) -> str:
        tag, tex = formula[1], html.unescape(formula[2])
        try:
            mathml = typeset(tex, "block" if tag == "div" else "inline")
        except Exception as error:  # The converter's errors have no common base.
            _LOG.warning("%s: cannot typeset %s: %r", page.file.src_uri, tex.strip(), error)
            return formula[0]
        return f'<{tag} class="formula">{mathml}</{tag}>'

    if stray := re.search(r".{0,30}\$.{0,30}", _CODE.sub("", _FORMULA.sub("", content))):
        _LOG.warning(
            "%s: a $ is not part of a formula, in %r. Put blank lines round $$…$$, and no space "
            "just inside $…$.",
            page.file.src_uri,
            stray[0],
        )
    return _FORMULA.sub(replace, content)
