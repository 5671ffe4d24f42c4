"""The loop that calls FFCx's kernels on each cell or facet.

DOLFINx's own loop copies all data before each call, takes one kernel at a time, and cannot keep
the tensors of single cells, which eliminating an unknown needs. This one reads NumPy's arrays
where they are.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from lagfem.base.arrays import Floats, Ints
from lagfem.base.compiled import compiled

_BYTES = 8


class Reads(NamedTuple):
    """Where each number that the kernels read comes from.

    For one cell or facet, it is entry `index * stride + offset` of the array `source`. There
    `index` is what the table of indices has in its `column`: a node, the cell or the facet.
    """

    source: Ints
    column: Ints
    stride: Ints
    offset: Ints


class Writes(NamedTuple):
    """Where each entry of the local tensor is added, by the same rule as for `Reads`."""

    column: Ints
    stride: int
    offset: Ints


@compiled(error_model="numpy")
def sweep(
    kernels: Ints,
    addresses: Ints,
    constants: Ints,
    reads: Reads,
    indices: Ints,
    corners: Floats,
    sides: Ints,
    chosen: Ints,
    writes: Writes,
    targets: Ints,
    out: Floats,
) -> None:
    """Add the sum of some kernels' tensors to `out`.

    Args:
        kernels: For each, its address, and where its coefficients and its constants begin.
        addresses: The address of each array of data.
        constants: The array that holds each constant.
        reads: Where the coefficients are.
        indices: For each cell or facet: the nodes of its cell, the cell, and its own number.
        corners: The corners of each straight cell, with three coordinates.
        sides: For each facet, which side of its cell it is.
        chosen: The rows of `indices` to visit.
        writes: Where the tensor goes.
        targets: The table of indices for `writes`.
        out: The result, as a flat array.
    """
    numbers = np.empty(len(constants))
    for k in range(len(constants)):
        numbers[k] = _read(addresses[constants[k]])
    starts = np.empty(len(reads.source), dtype=np.int64)
    for k in range(len(starts)):
        starts[k] = addresses[reads.source[k]] + _BYTES * reads.offset[k]

    coefficients = np.empty(len(starts))
    tensor = np.zeros(len(writes.offset))
    no_permutation = np.zeros(2, dtype=np.uint8)
    # Unsigned indices spare the check for negative ones.
    for entity in chosen.view(np.uint32):
        for k in range(len(starts)):
            index = indices[entity, np.uint64(reads.column[k])]
            coefficients[k] = _read(starts[k] + _BYTES * index * reads.stride[k])
        cell = indices[entity, indices.shape[1] - 2]
        for k in range(len(kernels)):
            _call(
                kernels[k, 0],
                _address(tensor, 0),
                _address(coefficients, kernels[k, 1]),
                _address(numbers, kernels[k, 2]),
                _address(corners, cell * corners.shape[1]),
                _address(sides, entity),
                _address(no_permutation, 0),
            )
        for k in range(len(tensor)):
            index = targets[entity, np.uint64(writes.column[k])]
            out[np.uint64(index * writes.stride + writes.offset[k])] += tensor[k]
            tensor[k] = 0
    # Numba frees an array after its last use by name, but the kernels know these by address.
    numbers[:] = 0
    no_permutation[:] = 0


@intrinsic
def _address(_: Any, array: Any, entry: Any) -> Any:
    """Return the address of an entry of a contiguous array, which is counted flat."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.ptrtoint(builder.gep(data, [arguments[1]]), ir.IntType(64))

    return types.int64(array, types.int64), generate


@intrinsic
def _read(_: Any, address: Any) -> Any:
    """Return the number at an address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], ir.DoubleType().as_pointer()))

    return types.float64(types.int64), generate


@intrinsic
def _call(
    _: Any, kernel: Any, tensor: Any, data: Any, numbers: Any, corners: Any, side: Any, turn: Any
) -> Any:
    """Call a kernel of the UFCx interface, given its address and those of its arguments."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        pointers = [builder.inttoptr(address, pointer) for address in arguments[1:]]
        # The last argument is for a user's own data, which FFCx's kernels never read.
        pointers.append(ir.Constant(pointer, None))
        kind = ir.FunctionType(ir.VoidType(), [pointer] * len(pointers))
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.void(*[types.int64] * 7), generate
