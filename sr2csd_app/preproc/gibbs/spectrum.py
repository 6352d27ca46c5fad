"""Whether a scanner left the missing lines of partial Fourier at zero, which no sidecar says.

Zero filling halves the frequencies that were acquired on one side only, so they keep a quarter of their
power. Homodyne and POCS reconstruction restore them. A head has about as much detail along the readout as
along the phase encoding, so the readout shows what their full power would be.
"""

import numpy as np
from scipy import fft

from .partial_fourier import ZeroFilling

_MOST_POWER = 0.5
"""Midway, as a ratio, between the quarter that zero filling leaves and the whole."""
_LEAST_POWER = 0.05
"""With less, the band was not acquired on either side: the image was interpolated, and rings otherwise."""
_MARGIN = 0.05
"""Of the highest frequency. Phase gradients smear the cut, and scanners filter the edge of k-space."""


def one_sided_power(
    image: np.ndarray, voxel_size: np.ndarray, slice_axis: int, filling: ZeroFilling
) -> float:
    """The power of `image` (x, y, z) beyond the cut, over that at the same cycles per mm of the readout."""
    (readout_axis,) = {0, 1, 2} - {slice_axis, filling.axis}
    band = np.linspace(filling.cut + _MARGIN, 1 - _MARGIN, 20) / (2 * voxel_size[filling.axis])

    def density(axis: int) -> np.ndarray:
        size = image.shape[axis]
        power = np.abs(fft.rfft(np.moveaxis(image, axis, 0).astype(float), axis=0)) ** 2
        frequencies = fft.rfftfreq(size, voxel_size[axis])
        return np.interp(band, frequencies, power.mean((1, 2)) * voxel_size[axis] / size)

    return float(np.median(density(filling.axis) / np.maximum(density(readout_axis), 1e-30)))


def looks_zero_filled(power: float) -> bool:
    """Whether `one_sided_power` is about what zero filling leaves."""
    return _LEAST_POWER < power < _MOST_POWER
