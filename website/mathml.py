"""TeX to MathML, corrected where latex2mathml's output would not look like TeX in a browser."""

import html
import re
from itertools import pairwise
from xml.etree.ElementTree import Element, tostring

from latex2mathml.converter import convert_to_element

# What the converter gets wrong, and an equivalent that it gets right.
_REWRITES = [
    (r"\\(begin|end)\{aligned\}", r"\\\1{align*}"),
    (r"\\math(?:rm|sf)(?:\{([A-Za-z])\}|\s+([A-Za-z]))", r"{\\text{\1\2}}"),
    (r"\\operatorname\*", r"\\operatorname"),
    (r"(\\operatorname\{\w+)\\,", "\\1\u2009"),
    (r"\\boldsymbol(?=\{[A-Za-z]\})", r"\\mathbf"),
    (r"\\tag\{", r"\\qquad\\tag{"),
]
_THIN = "0.1667em"
_OPENING, _CLOSING = tuple("([{⟨"), tuple(")]}⟩")


def typeset(tex: str, display: str) -> str:
    """Return a <math> element, whose `display` is "block" or "inline"."""
    for pattern, replacement in _REWRITES:
        tex = re.sub(pattern, replacement, tex)
    math = convert_to_element(tex, display=display)
    for element in math.iter():
        text = element.text = html.unescape(element.text or "")
        # The converter passes on what it does not know as if it were a variable.
        if text == "&" or re.match(r"\\[A-Za-z]", text):
            raise ValueError(f"{text} is not understood")
        _correct_symbol(element, text)
    for element in math.iter():
        if element.tag in ("mrow", "mtd", "mstyle"):
            _correct_spacing(element)
        elif element.tag == "mover" and element[1].text == "^":
            element.set("accent", "true")
            element[1].text = "\u0302"
    return tostring(math, encoding="unicode")


def _correct_symbol(element: Element, text: str) -> None:
    if element.tag == "mi" and re.fullmatch("[Α-Ω]", text):
        element.set("mathvariant", "normal")
    elif element.tag == "mo" and text in ("|", "‖", "/"):
        element.attrib.update(lspace="0", rspace="0")
        element.attrib.setdefault("stretchy", "false")


def _correct_spacing(row: Element) -> None:
    """Set names such as ln apart from variables, and keep a sign close to what it negates."""
    for element in row:
        if _is_function(element):
            element.tag = "mo"
            element.attrib.update(lspace="0", rspace="0")
    for left, right in pairwise(row):
        if _is_function(left) and right.text not in _OPENING and right.tag != "mo":
            left.set("rspace", _THIN)
        if _is_function(right) and (left.tag != "mo" or left.text in _CLOSING):
            right.set("lspace", _THIN)
        if right.text in ("−", "+") and left.text in (*_OPENING, "=", ",", "<", ">", "≤", "≥"):
            right.set("form", "prefix")


def _is_function(element: Element) -> bool:
    return element.tag in ("mi", "mo") and bool(re.fullmatch("[a-z]{2,}", element.text or ""))
