"""lagfem reads from a function's parameters what it needs, and a drawn one must say so too."""

import inspect
from collections.abc import Callable
from typing import Any


def asking_for(names: list[str], function: Any) -> Callable[..., Any]:
    """Give these names to the parameters of a function that takes any number of them."""
    kind = inspect.Parameter.POSITIONAL_ONLY
    function.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])
    return function
