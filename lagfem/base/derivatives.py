"""Expanding UFL's derivatives without keeping the expressions alive."""

import importlib
from typing import Any

from ufl.algorithms import expand_derivatives

# In Python 3.13.0, a singledispatchmethod has a cache that never lets go of an object. UFL makes
# such objects for each expression, so a sweep over a parameter would fill the memory.
_RULES = importlib.import_module("ufl.algorithms.apply_derivatives")
_CACHES = [
    member._method_cache
    for rules in vars(_RULES).values()
    if isinstance(rules, type)
    for member in vars(rules).values()
    if getattr(member, "_method_cache", None) is not None
]


def expanded(expression: Any) -> Any:
    """Return an expression with its derivatives worked out."""
    result = expand_derivatives(expression)
    for cache in _CACHES:
        cache.clear()
    return result
