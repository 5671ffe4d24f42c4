"""The sum of the 2D logarithm in O(N) time, by the fast multipole method of pyfmmlib.

Where many points lie within about 1e-8 of the cloud's size of each other, the library sums
them directly. That costs time but no accuracy.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import numpy as np

from lagfem.base import parallel
from lagfem.base.arrays import Floats
from lagfem.base.errors import LagfemError

_PRECISION = 4  # The library's flag for a relative error of 5e-13.


def is_installed(comm: parallel.Comm) -> bool:
    """Return whether every rank has pyfmmlib, which is optional. Collective."""
    # The two sums communicate differently, so all ranks must choose the same one.
    return all(comm.allgather(find_spec("pyfmmlib") is not None))


class MultipoleSum:
    """Sums strength · ln r. Each rank computes the field of its own points, at all points.

    Every rank passes all points, and gets the result at all points, as (components, N).
    """

    def __init__(self, comm: parallel.Comm, strength: float, masses: Floats, own: slice) -> None:
        self._comm = comm
        self._strength = strength
        self._masses = masses
        self._own = own

    def evaluate(self, points: Floats) -> Floats:
        """Return the potential, followed by the components of its gradient."""
        return self._sum(points, None)

    def hessian_product(self, points: Floats, direction: Floats) -> Floats:
        """Return the derivative of the gradient along `direction`."""
        return self._sum(points, direction)

    def _sum(self, points: Floats, direction: Floats | None) -> Floats:
        result = np.zeros((3 if direction is None else 2, len(self._masses)))
        if not np.diff(np.sort(points[0] + 1j * points[1])).all():
            # The sum is infinite, and the library's tree cannot separate equal points.
            return result + np.nan
        with parallel.together(self._comm):
            if self._own.stop > self._own.start and len(self._masses) > 1:
                # Copied in, because the sum over ranks needs one memory layout on all of them.
                result[:] = self._own_field(points, direction)
        return self._strength * parallel.total(self._comm, result)

    def _own_field(self, points: Floats, direction: Floats | None) -> Floats:
        own = self._own
        masses = self._masses[own]
        # A power of two brings the cloud to unit size without rounding.
        length = 2.0 ** np.round(np.log2(np.ptp(points, axis=1).max()))
        if direction is None:
            potential, gradient, _ = _field(points / length, own, masses, None)
            others = np.full(len(self._masses), masses.sum())
            others[own] -= masses
            return np.vstack([potential.real + np.log(length) * others, gradient.real / length])
        # A moving target feels the Hessian of the field, and a moving source is a dipole. With
        # imaginary dipoles, one call keeps the two apart.
        _, gradient, hessian = _field(points / length, own, masses, direction[:, own])
        xx, xy, yy = hessian.real
        u, v = direction
        return (np.array([xx * u + xy * v, xy * u + yy * v]) + gradient.imag) / length**2


def _field(points: Floats, own: slice, masses: Floats, dipoles: Floats | None) -> list[Floats]:
    """Return the potential, gradient and Hessian of the `own` points, at all points."""
    import pyfmmlib  # Here, so that only large runs load its Fortran and OpenMP runtimes.

    sources, targets = points[:, own], np.delete(points, own, axis=1)
    count = targets.shape[1]
    room = max(count, 1)  # The wrapper takes no empty array.
    moving, remote = dipoles is not None, count > 0
    with _one_thread(pyfmmlib):
        code, *fields = pyfmmlib.lfmm2dparttarg(
            iprec=_PRECISION,
            source=sources,
            ifcharge=1,
            charge=masses + 0j,
            ifdipole=moving,
            dipstr=1j * masses,
            dipvec=np.zeros_like(sources) if dipoles is None else dipoles,
            ifpot=not moving,
            iffld=1,
            ifhess=moving,
            ntarget=count,
            target=targets if remote else np.zeros((2, 1)),
            ifpottarg=remote and not moving,
            pottarg=np.zeros(room, dtype=complex),
            iffldtarg=remote,
            fldtarg=np.zeros((2, room), dtype=complex, order="F"),
            ifhesstarg=remote and moving,
            hesstarg=np.zeros((3, room), dtype=complex, order="F"),
        )
    if code != 0:
        raise LagfemError(f"The fast multipole sum ran out of memory (pyfmmlib's code {code}).")
    return [
        np.concatenate([far[..., : own.start], near, far[..., own.start : count]], axis=-1)
        for near, far in zip(fields[:3], fields[3:], strict=True)
    ]


@contextmanager
def _one_thread(pyfmmlib: Any) -> Iterator[None]:
    """Keep the library from starting a thread per core on every rank."""
    # Its wheel brings its own OpenMP runtime, which is found through the extension module.
    library = ctypes.CDLL(pyfmmlib._internal.__file__)
    if not hasattr(library, "omp_set_num_threads"):
        yield
        return
    before = library.omp_get_max_threads()
    library.omp_set_num_threads(1)
    try:
        yield
    finally:
        library.omp_set_num_threads(before)
