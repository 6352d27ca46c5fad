"""Registration of the volumes of one shell to one another.

Over the directions of a shell, a voxel's signal is taken as a Gaussian process: a free mean, plus parts of
degree 2, of degree 4 and of all higher degrees, each with a variance of the voxel's own. The slope of its
likelihood for one volume is that volume's difference from its prediction by all the others. All volumes
take their Gauss-Newton steps together, since registering them in turn hardly ever removes the misalignment
that varies smoothly with direction: the prediction shares it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.transform import Rotation

from ...core.gradients import unit
from ...core.harmonics import sh_basis
from ...core.spline import Spline
from ...core.threads import thread_map
from ..head import Head, rigid_slopes
from ..resample import Warp

_SHIFT = slice(0, 3)
_TURN = slice(3, 6)
_EDDY = slice(6, -4)
_GAIN = slice(-4, None)
_GEOMETRY = slice(0, -4)
_TRUST = {2: 0.2, 4: 0.5}
"""Anisotropy is alike over many voxels, so these degrees hold less evidence than their variance says."""
_CURVATURE_POINTS = 3000
_MIN_AGREEMENT = 0.12
_MAX_GAIN = 0.7
_HARMONICS = np.array(
    [
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
        np.diag([1, -1, 0]),
        np.diag([-1, -1, 2]) / np.sqrt(3),
    ]
)
"""The quadratic forms that a magnetic field in free space can take."""


@dataclass(eq=False)
class ShellMotion:
    """The movements of n volumes about their mean position. `directions` (n, 3) are zero for b0s.

    `parameters` (n, p) are a shift, a rotation vector, the weights of the eddy-current `strains` (k, 3, 3),
    those of five bends along `bend_direction` if there is one, and the logarithm of a gain with its slope
    along each axis, since a head that moves in a coil's shading gets brighter on one side. Rotations and eddy
    currents are in mm at the head's radius.
    """

    head: Head
    directions: np.ndarray
    parameters: np.ndarray
    strains: np.ndarray
    bend_direction: np.ndarray | None = None

    @classmethod
    def still(cls, head: Head, directions: np.ndarray) -> "ShellMotion":
        """No movement, and no model of eddy currents."""
        return cls(head, directions, np.zeros((len(directions), 10)), np.zeros((0, 3, 3)))

    @property
    def eddy_weights(self) -> np.ndarray:
        """A view of the parameters of strains and bends."""
        return self.parameters[:, _EDDY]

    def set_strains(self, strains: np.ndarray) -> None:
        """Model eddy currents by these strains, starting from zero."""
        weights = np.zeros((len(self.parameters), len(strains)))
        self.strains, self.bend_direction = strains, None
        self.parameters = np.hstack([self.parameters[:, :6], weights, self.parameters[:, _GAIN]])

    def add_bends(self, direction: np.ndarray) -> None:
        """Model the quadratic part of the eddy-current field too."""
        self.bend_direction = direction
        self.parameters = np.insert(self.parameters, [_GAIN.start] * len(_HARMONICS), 0, axis=1)

    def poses(self) -> np.ndarray:
        """The rigid movement (n, 4, 4) of the head in each volume."""
        return np.array([self.head.pose(p[_SHIFT], p[_TURN] / self.head.radius) for p in self.parameters])

    def eddies(self) -> np.ndarray:
        """The linear distortion (n, 4, 4) of each volume."""
        strains = np.tensordot(self.eddy_weights[:, : len(self.strains)] / self.head.radius, self.strains, 1)
        return np.array([self.head.about_centre(np.eye(3) + strain) for strain in strains])

    def bends(self) -> np.ndarray:
        """The quadratic distortion (n, 4, 4) of each volume, as `Warp` takes it."""
        weights = self.eddy_weights[:, len(self.strains) :]
        to_offsets = np.column_stack([np.eye(3), -self.head.centre]) / self.head.radius
        return to_offsets.T @ np.tensordot(weights, _HARMONICS[: weights.shape[1]], 1) @ to_offsets

    def refine(self, splines: list[Spline], scale: float, count: int, iterations: int, forget: bool) -> None:
        """Improve the parameters on `count` points of `splines`, which hold detail down to `scale` mm.

        Those that the images cannot tell, such as the turn of a plain ball, stay, or are zeroed if `forget`.
        """
        if len(splines) < 2:
            return
        points, share = self.head.scatter(count, scale)
        # The curvature is taken from the first points. Each lot stays in order, which the CPU's cache likes.
        lots = np.random.default_rng(0).permutation(len(points)) >= _CURVATURE_POINTS
        points = np.asfortranarray(points[np.argsort(lots, kind="stable")])
        independent = min(1.0, share / (2.7 * scale) ** 3)
        for iteration in range(iterations):
            values, slopes, seen = self._look(splines, points, scale)
            if np.count_nonzero(seen) < 50 or not values.any():
                return
            if not iteration:
                agreement = _agreement(slopes[..., :_CURVATURE_POINTS], seen[:_CURVATURE_POINTS])
                blind = agreement**2 < _MIN_AGREEMENT**2 + 0.5 / (
                    seen.sum() * independent
                )  # The last is chance.
            gradient, curvature = _normal_equations(values, slopes, seen * independent, self._bands())
            step = self._step(gradient, curvature, blind, shrink=iteration > 1)
            step *= min(1, scale / np.linalg.norm(step[:, _GEOMETRY], axis=1).max(initial=1e-9))
            step[:, blind] = -self.parameters[:, blind] * forget
            self.parameters += step
            self.parameters[:, _GAIN] = np.clip(self.parameters[:, _GAIN], -_MAX_GAIN, _MAX_GAIN)
            if np.linalg.norm(step[:, _GEOMETRY], axis=1).max() < 0.01 * scale:
                return

    def _look(self, splines: list[Spline], points: np.ndarray, scale: float) -> tuple[np.ndarray, ...]:
        """Values (n, V), their slopes (n, p, V), and how well all volumes see each point."""
        matrices, bends, grid = self.eddies() @ self.poses(), self.bends(), splines[0].grid
        values = np.empty((len(splines), len(points)), np.float32)
        slopes = np.empty((*self.parameters.shape, len(points)), np.float32)
        strains, harmonics = (forms.reshape(-1, 9).astype(np.float32) for forms in (self.strains, _HARMONICS))
        ramps = np.vstack([np.ones(len(points)), (points - self.head.centre).T / self.head.radius])
        ramps = ramps.astype(np.float32)

        def look(volume: int) -> np.ndarray:
            moved = Warp(matrices[volume], bends[volume], self.bend_direction).locate(points)
            value, gradient = splines[volume].sample(moved)
            gain = np.exp(self.parameters[volume, _GAIN].astype(np.float32) @ ramps)
            values[volume] = gain * value
            gradient = (gain * gradient.T).T
            offsets = ((moved - self.head.centre) / self.head.radius).astype(np.float32)
            slopes[volume, :6] = rigid_slopes(offsets, gradient).T
            eddy = slopes[volume, _EDDY]
            eddy[: len(strains)] = strains @ (gradient.T[:, None] * offsets.T).reshape(9, -1)
            if self.bend_direction is not None:
                along = gradient @ self.bend_direction.astype(np.float32)
                eddy[len(strains) :] = along * (harmonics @ (offsets.T[:, None] * offsets.T).reshape(9, -1))
            return grid.depth(moved)

        depth = np.min(thread_map(look, range(len(splines))), axis=0)
        slopes[:, _GAIN] = values.mean(0) * ramps
        margin = min(scale, ((np.array(grid.shape) - 1) * grid.spacing).min() / 8)
        return values, slopes, np.clip(depth / margin - 0.25, 0, 1)

    def _bands(self) -> list[tuple[np.ndarray, float]]:
        """Orthonormal patterns (n, m) over the volumes and their trust, from the highest degrees down."""
        count = len(self.directions)
        known, bands = np.full((count, 1), count**-0.5), []
        turned = Rotation.from_rotvec(-self.parameters[:, _TURN] / self.head.radius).apply(self.directions)
        candidates = [(sh_basis(turned, degree), trust) for degree, trust in _TRUST.items() if turned.any()]
        for patterns, trust in [*candidates, (np.eye(count), 1.0)]:
            left, sizes, _ = np.linalg.svd(patterns - known @ (known.T @ patterns), full_matrices=False)
            if (new := left[:, sizes > 0.05]).size:
                known = np.hstack([known, new])
                bands.append((new, trust))
        return bands[::-1]

    def _step(
        self, gradient: np.ndarray, curvature: np.ndarray, blind: np.ndarray, shrink: bool
    ) -> np.ndarray:
        """The step under a prior as wide as the movements found so far, which keeps the mean position."""
        count, size = self.parameters.shape
        blocks = curvature.reshape(count, size, count, size)
        centring, design = np.eye(count) - 1 / count, np.column_stack([np.ones(count), self.directions])
        # Eddy currents are nearly linear in the gradient: only what departs from that is held back.
        nonlinear = np.eye(count) - design @ np.linalg.pinv(design) * 0.999
        for index in range(size):
            block, current = blocks[:, index, :, index], self.parameters[:, index]
            stiffness = np.trace(block) / count + 1e-12
            prior = nonlinear if index in range(size)[_EDDY] else centring
            variance = current @ prior @ current / np.trace(prior) + 1 / stiffness
            prior = (
                prior / variance if shrink and index != size + _GAIN.start else centring * 1e-4 * stiffness
            )
            gradient[:, index] += prior @ current
            block += (
                prior + 1e3 * stiffness / count + (1e6 if blind[index] else 1e-3) * stiffness * np.eye(count)
            )
        step = -cho_solve(cho_factor(curvature, overwrite_a=True), gradient.ravel()).reshape(count, size)
        return step - step.mean(0)


def _agreement(slopes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each parameter, the RMS correlation of its slopes between volumes: near 0 for mere noise."""
    rows = unit(slopes.swapaxes(0, 1) * np.sqrt(weights))
    count = len(slopes)
    return np.sqrt(np.maximum(np.square(rows @ rows.mT).sum((1, 2)) - count, 0) / (count * (count - 1)))


def _normal_equations(
    values: np.ndarray, slopes: np.ndarray, weights: np.ndarray, bands: list[tuple[np.ndarray, float]]
) -> tuple[np.ndarray, np.ndarray]:
    """The slope (n, p) and the curvature (np, np) of the negative log likelihood."""
    count, size, points = slopes.shape
    level = np.sqrt(np.mean(np.square(values, dtype=float)))
    some = slopes[..., :_CURVATURE_POINTS].reshape(count * size, -1) / np.float32(level)
    residuals, curvature = np.zeros((count, points), np.float32), np.zeros((count, size, count, size))
    variance = np.full(points, 1e-5)
    for patterns, trust in bands:
        parts = (patterns.T / level).astype(np.float32) @ values
        energy = (parts**2).sum(0)
        typical = np.median(energy[weights > 0]) / len(parts)
        variance = np.maximum(variance, (energy + 4 * typical) / (len(parts) + 4))
        precision = trust * weights / variance
        residuals += patterns.astype(np.float32) @ (parts * precision.astype(np.float32))
        weighted = some * np.sqrt(precision[: some.shape[1]] * points / some.shape[1]).astype(np.float32)
        curvature += (weighted @ weighted.T).reshape(curvature.shape) * (patterns @ patterns.T)[
            :, None, :, None
        ]
    return (slopes @ residuals[..., None])[..., 0] / level, curvature.reshape(count * size, -1)
