"""Convolution with a radial function on a uniform grid, of which each rank transforms a slab."""

from collections.abc import Callable

import numpy as np
import scipy

from lagfem.base.arrays import Floats, Mask
from lagfem.base.parallel import Comm, all_rows, exchanged
from lagfem.terms.interaction.splines import AT_THE_NODES

# A function needs no padding where it is below this share of its greatest value.
_NEGLIGIBLE = 1e-12


class Convolution:
    """The sum of a radial function over all nodes of a grid, by FFT.

    The smoothing by the splines on the way to the grid and back is undone. Along an axis that
    `wraps`, the count of nodes must be even, and each acts through its nearest image.
    """

    def __init__(
        self,
        comm: Comm,
        function: Callable[[Floats], Floats],
        shape: tuple[int, ...],
        spacing: Floats | float,
        wraps: Mask | bool = False,
    ) -> None:
        self._comm = comm
        self.shape = shape
        spectrum = _half_spectrum(function, shape, spacing, np.broadcast_to(wraps, len(shape)))
        self.is_finite = bool(np.isfinite(spectrum).all())
        self._padded = [2 * (count - 1) for count in spectrum.shape]
        mirrored = [np.minimum(np.arange(n), n - np.arange(n)) for n in self._padded[:-1]]
        own = np.array_split(np.arange(spectrum.shape[-1]), comm.size)[comm.rank]
        self._spectrum = spectrum[np.ix_(*mirrored, own)]

    def __call__(self, masses: Floats) -> Floats:
        """Return the potential of all ranks' masses at the nodes, as flat arrays. Collective."""
        *others, last = self.shape
        *padded_others, padded_last = self._padded
        # The lines along the last axis are dealt out first, and then their wave numbers.
        first, *rest = self._dealt(masses.reshape(-1, last), 0)
        values = _joined(self._dealt(scipy.fft.rfft(sum(rest, first), padded_last), 1), 0)
        values = values.reshape(*others, values.shape[1])
        # Axis by axis, the lines of the padding need no transform.
        for axis, count in reversed(list(enumerate(padded_others))):
            values = scipy.fft.fft(values, count, axis, overwrite_x=True)
        values *= self._spectrum
        for axis, count in enumerate(others):
            values = scipy.fft.ifft(values, axis=axis, overwrite_x=True)
            values = values[(slice(None),) * axis + (slice(count),)]
        values = _joined(self._dealt(values.reshape(len(masses) // last, values.shape[-1]), 0), 1)
        return all_rows(self._comm, scipy.fft.irfft(values, padded_last)[:, :last]).ravel()

    def _dealt(self, values: Floats, axis: int) -> list[Floats]:
        """Cut an array into a slab for each rank, and return those that this rank gets."""
        return exchanged(self._comm, np.array_split(values, self._comm.size, axis))


def _joined(slabs: list[Floats], axis: int) -> Floats:
    return slabs[0] if len(slabs) == 1 else np.concatenate(slabs, axis)


def _half_spectrum(
    function: Callable[[Floats], Floats],
    shape: tuple[int, ...],
    spacing: Floats | float,
    wraps: Mask,
) -> Floats:
    """Return the spectrum up to half the padded count along each axis. The rest mirrors it."""
    halves = np.where(
        wraps, np.array(shape) // 2, [scipy.fft.next_fast_len(n, True) for n in shape]
    )
    steps = np.broadcast_to(spacing, len(shape))
    offsets = np.ix_(*(step * np.arange(n + 1) for n, step in zip(halves, steps, strict=True)))
    values = function(np.sqrt(sum(offset**2 for offset in offsets)))
    matters = ~(np.abs(values) < _NEGLIGIBLE * np.abs(values).max())
    for axis in np.flatnonzero(~wraps):
        across = tuple(other for other in range(len(shape)) if other != axis)
        reach = np.flatnonzero(matters.any(axis=across)).max()
        half = scipy.fft.next_fast_len(int(shape[axis] + reach + 1) // 2, True)
        halves[axis] = min(halves[axis], half)
    spectrum = scipy.fft.dctn(values[tuple(slice(n + 1) for n in halves)], type=1)
    nodes = np.arange(len(AT_THE_NODES)) - len(AT_THE_NODES) // 2
    for angles in np.ix_(*(np.linspace(0, np.pi, n + 1) for n in halves)):
        spectrum /= (np.cos(angles[..., None] * nodes) @ AT_THE_NODES) ** 2
    return spectrum
