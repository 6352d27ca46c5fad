"""Total-variation denoising inside a mask. scikit-image's `denoise_tv_chambolle` is the test oracle.

The denoised map u of a map f minimises ½‖u − f‖² + weight Σ|∇u| (Rudin et al., Physica D 1992, 60:259–268).
In units of the weight, u = f + div p, where the dual p has a vector no longer than 1 in each voxel. It is
found by the fast gradient projection of Beck and Teboulle (IEEE Transactions on Image Processing 2009,
18:2419–2434): step along ∇u, shorten the vectors that are too long, and extrapolate.

Gradients are forward differences, in voxels. They are taken between voxels of the mask only, so nothing
outside it has any effect.
"""

import numpy as np

from ....core.jit import kernel

TOLERANCE = 1e-3
"""The iteration ends once it changes the image by less than this share of the weight (root mean square)."""

_MAX_ITERATIONS = 500
"""Bounds the time at very large weights, which converge most slowly."""

_NEGLIGIBLE_WEIGHT = 1e-7
"""Of the map's largest value. What a smaller weight changes is lost in single precision."""

_STEP = 1 / 12
"""The longest step that is sure to converge: ‖div‖² is at most 4 for each of the three axes."""

_MOMENTUM_DELAY = 4
"""Iteration k extrapolates by k / (k + this), which is Nesterov's schedule, slightly damped."""


class Lattice:
    """A mask's bounding box, flattened with a margin of one voxel, and which of its voxels are joined."""

    def __init__(self, mask: np.ndarray) -> None:
        box = tuple(slice(indices.min(), indices.max() + 1) for indices in np.nonzero(mask))
        inside = np.pad(mask[box], 1)
        flat = inside.ravel()
        self.strides = (inside.shape[1] * inside.shape[2], inside.shape[2], 1)
        """How far the flat index moves for a voxel along x, y and z."""
        self.indices = np.flatnonzero(flat)
        """(V,): the flat index of each voxel of the mask."""
        self.joined = np.array([flat & np.roll(flat, -stride) for stride in self.strides], np.uint8)
        """(3, box): whether a voxel and the next along an axis are both in the mask."""
        x = self.indices // self.strides[0]
        slices = np.split(self.indices, np.flatnonzero(np.diff(x)) + 1)
        self.spans = np.array([(indices[0], indices[-1] + 1) for indices in slices])
        """(slices, 2): the flat range from the first to the last voxel of the mask at each x."""


class Denoiser:
    """Denoises one map, `values` (V,) in the mask's order. Each call starts from the last one's dual."""

    def __init__(self, lattice: Lattice, values: np.ndarray) -> None:
        self._lattice = lattice
        self._values = values
        self._image = np.zeros(lattice.joined.shape[1], np.float32)
        self._dual = np.zeros(lattice.joined.shape, np.float32)

    def __call__(self, weight: float, tolerance: float = TOLERANCE) -> np.ndarray:
        """The denoised values (V,). `weight` is in the units of the map."""
        if weight <= _NEGLIGIBLE_WEIGHT * np.abs(self._values).max():
            return self._values.copy()
        lattice = self._lattice
        # In units of the weight the dual lies in the unit ball, whatever the intensity scale.
        self._image[lattice.indices] = self._values / np.float32(weight)
        final_change = tolerance**2 * len(lattice.indices)
        stride_x, stride_y, _ = lattice.strides
        divergence = _minimise(
            self._image, lattice.joined, lattice.spans, stride_x, stride_y, final_change, self._dual
        )
        return self._values + np.float32(weight) * divergence[lattice.indices]


@kernel
def _update_divergence(
    field: np.ndarray, start: int, stop: int, stride_x: int, stride_y: int, divergence: np.ndarray
) -> float:
    """Write the divergence of `field` (3, box) into a span of `divergence`; return its squared change."""
    x = field[0, start:stop]
    y = field[1, start:stop]
    z = field[2, start:stop]
    previous_x = field[0, start - stride_x :]
    previous_y = field[1, start - stride_y :]
    previous_z = field[2, start - 1 :]
    span = divergence[start:stop]
    squared_change = np.float32(0)
    for i in range(len(span)):
        value = x[i] - previous_x[i] + y[i] - previous_y[i] + z[i] - previous_z[i]
        squared_change += (value - span[i]) ** 2
        span[i] = value
    return float(squared_change)


@kernel
def _update_dual(
    image: np.ndarray,
    divergence: np.ndarray,
    joined: np.ndarray,
    start: int,
    stop: int,
    strides: tuple[int, int, int],
    momentum: np.float32,
    dual: np.ndarray,
    extrapolated: np.ndarray,
    shrink: np.ndarray,
) -> None:
    """One iteration on a span. `shrink` is scratch. Each loop touches few arrays, which lets it vectorise."""
    count = stop - start
    step = np.float32(_STEP)
    one = np.float32(1)

    # Step along the gradient of u = f + div q, where q is the extrapolated dual.
    f = image[start:]
    div = divergence[start:]
    for axis in range(3):
        next_f = image[start + strides[axis] :]
        next_div = divergence[start + strides[axis] :]
        q = extrapolated[axis, start:]
        is_joined = joined[axis, start:]
        for i in range(count):
            q[i] += step * np.float32(is_joined[i]) * (next_f[i] - f[i] + next_div[i] - div[i])

    # Find the factor that brings each vector back into the unit ball.
    x = extrapolated[0, start:]
    y = extrapolated[1, start:]
    z = extrapolated[2, start:]
    for i in range(count):
        squared_length = x[i] * x[i] + y[i] * y[i] + z[i] * z[i]
        shrink[i] = one / np.sqrt(squared_length if squared_length > one else one)

    # That gives the new dual p, and the next q lies beyond it.
    for axis in range(3):
        q = extrapolated[axis, start:]
        p = dual[axis, start:]
        for i in range(count):
            projected = q[i] * shrink[i]
            q[i] = projected + momentum * (projected - p[i])
            p[i] = projected


@kernel
def _minimise(
    image: np.ndarray,
    joined: np.ndarray,
    spans: np.ndarray,
    stride_x: int,
    stride_y: int,
    final_change: float,
    dual: np.ndarray,
) -> np.ndarray:
    """Iterate on `dual` in place until the squared change of u is under `final_change`; return u − f."""
    strides = (stride_x, stride_y, 1)
    extrapolated = dual.copy()
    divergence = np.zeros(len(image), np.float32)
    shrink = np.empty(stride_x, np.float32)
    for iteration in range(_MAX_ITERATIONS):
        momentum = np.float32(iteration / (iteration + _MOMENTUM_DELAY))
        # The divergence runs one slice ahead of the step, so both find their data in the cache.
        change = _update_divergence(extrapolated, spans[0, 0], spans[0, 1], stride_x, stride_y, divergence)
        for x in range(len(spans)):
            if x + 1 < len(spans):
                start, stop = spans[x + 1]
                change += _update_divergence(extrapolated, start, stop, stride_x, stride_y, divergence)
            start, stop = spans[x]
            _update_dual(
                image, divergence, joined, start, stop, strides, momentum, dual, extrapolated, shrink
            )
        if iteration > 0 and change < final_change:
            break
    for x in range(len(spans)):
        _update_divergence(dual, spans[x, 0], spans[x, 1], stride_x, stride_y, divergence)
    return divergence
