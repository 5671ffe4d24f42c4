"""The compiled code of one integral and of its derivatives.

Each integral is compiled alone, so a new sum of known terms needs no compiler.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import ufl

from lagfem.base.parallel import Comm
from lagfem.fem.increments import at_present_values
from lagfem.fem.jit import compile_forms


@dataclass(frozen=True)
class Kernel:
    """A function that adds an integral over one cell or facet to a local tensor.

    Attributes:
        address: Where its code is.
        coefficients: The symbols whose values it reads, in its order.
        constants: The same for the numbers.
        by: The unknown by which the integral was differentiated, if it was.
    """

    address: int
    coefficients: tuple[Any, ...]
    constants: tuple[Any, ...]
    by: Any


@dataclass(frozen=True)
class _Code:
    """A `Kernel` with each symbol replaced by its place in the integral, and so for any mesh."""

    module: Any
    address: int
    coefficients: list[int]
    constants: list[int]
    by: int | None


_LOADED: dict[Hashable, list[_Code]] = {}


def kernels_of(
    comm: Comm, integrals: Sequence[Any], unknowns: Sequence[Any], jit_options: Mapping[str, Any]
) -> list[list[Kernel]]:
    """Return for each integral its kernel and those of its derivatives. Collective.

    Kernels that would add nothing are left out.
    """
    forms = [_form_of(integral) for integral in integrals]
    keys = [(form.signature(), _places(form, unknowns), repr(jit_options)) for form in forms]
    # A rank may know a form from a run on another communicator.
    is_known = zip(*comm.allgather([key in _LOADED for key in keys]), strict=True)
    for form, key, by_rank in zip(forms, keys, is_known, strict=True):
        if not all(by_rank):
            _LOADED.setdefault(key, _compiled(comm, form, key[1], jit_options))
    return [
        [_bound(code, form) for code in _LOADED[key]] for form, key in zip(forms, keys, strict=True)
    ]


@lru_cache(maxsize=256)
def _form_of(integral: Any) -> Any:
    """Return an integral as a form. That keeps its signature, which is dear for a small run."""
    return ufl.Form([integral.reconstruct(subdomain_id="everywhere")])


def _places(form: Any, unknowns: Sequence[Any]) -> tuple[int, ...]:
    return tuple(i for i, symbol in enumerate(form.coefficients()) if symbol in unknowns)


def _compiled(
    comm: Comm, form: Any, unknowns: Sequence[int], jit_options: Mapping[str, Any]
) -> list[_Code]:
    """Compile a form, and its derivative by the coefficient at each of the places `unknowns`."""
    symbols = form.coefficients()
    wanted = {None: form} | {place: ufl.derivative(form, symbols[place]) for place in unknowns}
    parts = {by: at_present_values(each) for by, each in wanted.items()}
    parts = {by: part for by, part in parts.items() if not part.empty()}
    if not parts:
        return []
    compiled, module = compile_forms(comm, list(parts.values()), jit_options)
    codes = []
    for each, (by, part) in zip(compiled, parts.items(), strict=True):
        if each.form_integrals == module.ffi.NULL:
            continue
        function = each.form_integrals[0].tabulate_tensor_float64
        address = int(module.ffi.cast("uintptr_t", function))
        used = [each.original_coefficient_positions[i] for i in range(each.num_coefficients)]
        coefficients = [symbols.index(part.coefficients()[place]) for place in used]
        constants = [form.constants().index(constant) for constant in part.constants()]
        codes.append(_Code(module, address, coefficients, constants, by))
    return codes


def _bound(code: _Code, form: Any) -> Kernel:
    symbols = form.coefficients()
    return Kernel(
        code.address,
        tuple(symbols[place] for place in code.coefficients),
        tuple(form.constants()[place] for place in code.constants),
        None if code.by is None else symbols[code.by],
    )
