"""The names that mean something in a formula of a case file."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lagfem.base.symbols import special

CONSTANTS = {"pi": math.pi, "e": math.e}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": np.absolute,
    "sign": np.sign,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "ln": np.log,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "erf": special("erf"),
    "hypot": np.hypot,
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
}
FORMULA_NAMES = (*FUNCTIONS, "x", "y", "z", "pi")
"""Those that no field or species can have. One that is called `r` or `e` hides that name."""
