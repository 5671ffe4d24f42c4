"""Convolution with a radial function on a uniform grid."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from lagfem.base.arrays import Floats, Mask


class Convolution:
    """The sum of a radial function over all nodes of a grid, by FFT.

    Along an axis that `wraps`, each node acts through its nearest image. If the way onto the
    grid and the way back each have a `smoothing` along each axis, that is undone. A function that
    vanishes beyond a `reach`, in spacings, needs less padding.
    """

    def __init__(
        self,
        function: Callable[[Floats], Floats],
        shape: tuple[int, ...],
        spacing: Floats | float,
        wraps: Mask | bool = False,
        smoothing: Floats | None = None,
        reach: float = np.inf,
    ) -> None:
        padded = [fft.next_fast_len(n + int(min(n, reach)), real=True) for n in shape]
        self.shape, self._padded = shape, np.where(wraps, shape, padded).tolist()
        steps = np.broadcast_to(spacing, len(shape))
        offsets = np.ix_(
            *(
                step * np.minimum(np.arange(n), n - np.arange(n))
                for n, step in zip(self._padded, steps, strict=True)
            )
        )
        self._spectrum = fft.rfftn(function(np.sqrt(sum(offset**2 for offset in offsets)))).real
        for axis, count in enumerate(self._padded if smoothing is not None else ()):
            assert smoothing is not None
            angles = np.arange(self._spectrum.shape[axis]) * (2 * np.pi / count)
            gains = (
                np.cos(np.outer(angles, np.arange(len(smoothing)) - len(smoothing) // 2))
                @ smoothing
            )
            self._spectrum /= gains.reshape(-1, *[1] * (len(shape) - axis - 1)) ** 2
        self.is_finite = bool(np.isfinite(self._spectrum).all())

    def __call__(self, masses: Floats) -> Floats:
        """Return the potential of masses at the nodes. Both are flat arrays."""
        # Axis by axis, the lines of the padding need no transform.
        *others, last = range(len(self.shape))
        values = fft.rfft(masses.reshape(self.shape), self._padded[last])
        for axis in reversed(others):
            values = fft.fft(values, self._padded[axis], axis, overwrite_x=True)
        values *= self._spectrum
        for axis in others:
            values = fft.ifft(values, axis=axis, overwrite_x=True)
            values = values[(slice(None),) * axis + (slice(self.shape[axis]),)]
        return fft.irfft(values, self._padded[last])[..., : self.shape[last]].ravel()
