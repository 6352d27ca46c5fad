"""Total-variation denoising inside a mask. scikit-image's `denoise_tv_chambolle` is the test oracle.

It minimises ½‖u − f‖² + weight Σ|∇u| by accelerated projection on the dual (Beck and Teboulle 2009).
Differences are taken between voxels of the mask only, so nothing outside it has any effect.
"""

import numpy as np

from ....core.jit import kernel

TOLERANCE = 1e-3
"""The iteration ends once it changes the image by less than this share of the weight (root mean square)."""

_MAX_ITERATIONS = 500


class Lattice:
    """A mask's bounding box, flattened with a margin, and which of its voxels are joined."""

    def __init__(self, mask: np.ndarray) -> None:
        box = tuple(slice(axis.min(), axis.max() + 1) for axis in np.nonzero(mask))
        inside = np.pad(mask[box], 1)
        self.strides = (inside.shape[1] * inside.shape[2], inside.shape[2], 1)
        flat = inside.ravel()
        self.places = np.flatnonzero(flat)
        self.joined = np.array([flat & np.roll(flat, -stride) for stride in self.strides], np.uint8)
        # One run per slice of the first axis, from its first voxel to its last.
        slices = np.split(self.places, np.flatnonzero(np.diff(self.places // self.strides[0])) + 1)
        self.runs = np.array([(places[0], places[-1] + 1) for places in slices])


class Denoiser:
    """Denoises one map, `values` (V,) in the mask's order. Each call starts from the last one's result."""

    def __init__(self, lattice: Lattice, values: np.ndarray) -> None:
        self._lattice, self._values = lattice, values
        self._image = np.zeros(lattice.joined.shape[1], np.float32)
        self._dual = np.zeros(lattice.joined.shape, np.float32)

    def __call__(self, weight: float, tolerance: float = TOLERANCE) -> np.ndarray:
        """The denoised values."""
        if weight <= 1e-7 * np.abs(self._values).max():
            return self._values.copy()
        lattice = self._lattice
        # In units of the weight the dual lies in the unit ball, whatever the intensity scale.
        self._image[lattice.places] = self._values / np.float32(weight)
        limit = tolerance**2 * len(lattice.places)
        change = _minimise(self._image, lattice.joined, lattice.runs, *lattice.strides[:2], limit, self._dual)
        return self._values + np.float32(weight) * change[lattice.places]


@kernel
def _diverge(field: np.ndarray, start: int, stop: int, sx: int, sy: int, out: np.ndarray) -> float:
    """Write the divergence of `field` into a run of `out`; the squared change of `out`."""
    x, y, z = field[0, start:stop], field[1, start:stop], field[2, start:stop]
    bx, by, bz = field[0, start - sx :], field[1, start - sy :], field[2, start - 1 :]
    target, change = out[start:stop], np.float32(0)
    for i in range(len(target)):
        value = x[i] - bx[i] + y[i] - by[i] + z[i] - bz[i]
        change += (value - target[i]) ** 2
        target[i] = value
    return float(change)


@kernel
def _ascend(
    image: np.ndarray,
    divergence: np.ndarray,
    joined: np.ndarray,
    start: int,
    stop: int,
    strides: tuple[int, int, int],
    momentum: np.float32,
    dual: np.ndarray,
    ahead: np.ndarray,
    scale: np.ndarray,
) -> None:
    """A projected gradient step on a run. Each loop touches few arrays, which lets it vectorise."""
    count, step = stop - start, np.float32(1 / 12)
    f, d = image[start:], divergence[start:]
    for axis in range(3):
        next_f, next_d = image[start + strides[axis] :], divergence[start + strides[axis] :]
        q, link = ahead[axis, start:], joined[axis, start:]
        for i in range(count):
            q[i] += step * np.float32(link[i]) * (next_f[i] - f[i] + next_d[i] - d[i])
    x, y, z = ahead[0, start:], ahead[1, start:], ahead[2, start:]
    for i in range(count):
        square = x[i] * x[i] + y[i] * y[i] + z[i] * z[i]
        scale[i] = np.float32(1) / np.sqrt(square if square > np.float32(1) else np.float32(1))
    for axis in range(3):
        q, p = ahead[axis, start:], dual[axis, start:]
        for i in range(count):
            projected = q[i] * scale[i]
            q[i] = projected + momentum * (projected - p[i])
            p[i] = projected


@kernel
def _minimise(
    image: np.ndarray, joined: np.ndarray, runs: np.ndarray, sx: int, sy: int, limit: float, dual: np.ndarray
) -> np.ndarray:
    """Iterate on `dual` in place, and return u − f."""
    ahead, divergence, scale = dual.copy(), np.zeros(len(image), np.float32), np.empty(sx, np.float32)
    for iteration in range(_MAX_ITERATIONS):
        momentum = np.float32(iteration / (iteration + 4))
        # The divergence runs one slice ahead of the step, so both find their data in the cache.
        change = _diverge(ahead, runs[0, 0], runs[0, 1], sx, sy, divergence)
        for run in range(len(runs)):
            if run + 1 < len(runs):
                change += _diverge(ahead, runs[run + 1, 0], runs[run + 1, 1], sx, sy, divergence)
            start, stop = runs[run, 0], runs[run, 1]
            _ascend(image, divergence, joined, start, stop, (sx, sy, 1), momentum, dual, ahead, scale)
        if iteration > 0 and change < limit:
            break
    for run in range(len(runs)):
        _diverge(dual, runs[run, 0], runs[run, 1], sx, sy, divergence)
    return divergence
