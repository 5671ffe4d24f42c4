"""The compiled code of one integral and of its derivatives.

Each integral is compiled alone, so a new sum of known terms needs no compiler.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import ufl

from lagfem.base.parallel import Comm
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
    by: int | None


_LOADED: dict[Hashable, list[_Code]] = {}


def kernels_of(
    comm: Comm, integrals: Sequence[Any], unknowns: Sequence[Any], jit_options: Mapping[str, Any]
) -> list[list[Kernel]]:
    """Return for each integral its kernel and those of its derivatives. Collective.

    Kernels that would add nothing are left out.
    """
    forms = [ufl.Form([each.reconstruct(subdomain_id="everywhere")]) for each in integrals]
    keys = [(form.signature(), _places(form, unknowns), repr(jit_options)) for form in forms]
    # A rank may know a form from a run on another communicator.
    is_known = zip(*comm.allgather([key in _LOADED for key in keys]), strict=True)
    for form, key, by_rank in zip(forms, keys, is_known, strict=True):
        if not all(by_rank):
            _LOADED.setdefault(key, _compiled(comm, form, key[1], jit_options))
    return [
        [_bound(code, form) for code in _LOADED[key]] for form, key in zip(forms, keys, strict=True)
    ]


def _places(form: Any, unknowns: Sequence[Any]) -> tuple[int, ...]:
    return tuple(i for i, symbol in enumerate(form.coefficients()) if symbol in unknowns)


def _compiled(
    comm: Comm, form: Any, unknowns: Sequence[int], jit_options: Mapping[str, Any]
) -> list[_Code]:
    derivatives = [ufl.derivative(form, form.coefficients()[place]) for place in unknowns]
    compiled, module = compile_forms(comm, [form, *derivatives], jit_options)
    codes = []
    for each, by in zip(compiled, [None, *unknowns], strict=True):
        if each.form_integrals != module.ffi.NULL:
            function = each.form_integrals[0].tabulate_tensor_float64
            address = int(module.ffi.cast("uintptr_t", function))
            used = [each.original_coefficient_positions[i] for i in range(each.num_coefficients)]
            codes.append(_Code(module, address, used, by))
    return codes


def _bound(code: _Code, form: Any) -> Kernel:
    symbols = form.coefficients()
    return Kernel(
        code.address,
        tuple(symbols[place] for place in code.coefficients),
        tuple(form.constants()),
        None if code.by is None else symbols[code.by],
    )
