"""The off-resonance field from the phase of a gradient-echo scan (Jezzard and Balaban, 1995).

A spin that is f Hz off resonance gains a phase of 2π f ΔTE between two echoes. That phase is known only up to
whole turns, and only where there is signal. So it is unwrapped inside the head, cleared of stray voxels, and
continued smoothly beyond the head's edge, where the interpolation still reads it.
"""

import numpy as np
from scipy import ndimage

from ...core.errors import InputError

_SIEMENS_HALF_TURN = 4096
"""Siemens stores −π to π as −4096 to 4095, or without its scaling as 0 to 4095."""
_END_SHARE = 0.002
"""The phase of air is uniform, so of a wrapped image at least this share lies in each outer twentieth."""
_DARK = 0.25
"""Of the head's median magnitude. Darker voxels, in bone or dephased, have a phase that is mostly noise."""
_STRAY = 5.0
"""Robust standard deviations by which a voxel may differ from the median of its neighbours."""
_SMOOTHING_VOXELS = 0.6
"""The Gaussian's σ. It halves the noise, and keeps the steep field above the sinuses."""


def in_radians(phase: np.ndarray, name: str) -> np.ndarray:
    """A phase image in radians, from radians or from a scanner's integers, whose range is one turn."""
    low = float(phase.min())
    high = float(phase.max())
    if max(-low, high) <= 2 * np.pi * 1.01:
        return phase
    margin = (high - low) / 20
    fills_its_range = min(np.mean(phase < low + margin), np.mean(phase > high - margin)) > _END_SHARE
    if fills_its_range and (abs(low) < margin or abs(low + high) < margin):
        return (phase - low) / (high - low) * (2 * np.pi) - np.pi
    if -_SIEMENS_HALF_TURN <= low < 0 and high <= _SIEMENS_HALF_TURN:
        return phase * (np.pi / _SIEMENS_HALF_TURN)
    raise InputError(
        f"{name}: its values, from {low:g} to {high:g}, are in no known unit; convert them to radians"
    )


def with_signal(magnitude: np.ndarray, head: np.ndarray) -> np.ndarray:
    """The largest connected part of `head` in which the phase means something."""
    labels, _ = ndimage.label(head & (magnitude > _DARK * np.median(magnitude[head])))
    return labels == np.bincount(labels[labels > 0], minlength=2).argmax()


def unwrapped(phase: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """`phase` without its jumps inside `mask` (Herráez et al., 2002), and with its median within ±π.

    The scanner tunes itself to the head's water, so the median cannot be a whole turn off.
    """
    from skimage.restoration import unwrap_phase

    wrapped = np.ma.masked_array(np.angle(np.exp(1j * phase)), ~mask)
    smooth = unwrap_phase(wrapped, rng=0).filled(0)
    return smooth - 2 * np.pi * np.rint(np.median(smooth[mask]) / (2 * np.pi))


def extended(field: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """`field` without the stray voxels of `mask`, slightly smoothed, and continued over the whole image."""
    deviation = np.abs(field - ndimage.median_filter(_filled(field, mask), 3))
    # A smooth field is its own median, so the mean deviation is a floor under the robust one.
    spread = max(1.4826 * np.median(deviation[mask]), deviation[mask].mean())
    return _filled(field, mask & (deviation <= _STRAY * spread))


def _filled(field: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each voxel gets the narrowest Gaussian mean of the `known` voxels that reaches it."""
    values = np.where(known, field, 0).astype(np.float32)
    result = np.full(field.shape, values[known].mean(), np.float32)
    for sigma in _SMOOTHING_VOXELS * 2.0 ** np.arange(4, -1, -1):
        total = ndimage.gaussian_filter(values, sigma, mode="nearest")
        weight = ndimage.gaussian_filter(known.astype(np.float32), sigma, mode="nearest")
        result = (total + 0.01 * result) / (weight + 0.01)
    return result
