"""A geometry on a voxel grid: its true fibres, and the diffusion signal that they give."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from ..core.gradients import Gradients, unit
from ..core.harmonics import degrees, sh_basis
from ..core.sphere import hemisphere
from ..core.voxels import scatter
from .geometry import Bundle, Geometry

VOXEL_MM = 2.0
S0 = {"WM": 800.0, "GM": 1000.0, "CSF": 1800.0}
"""Unweighted signal of each tissue. SNR is that of WM."""
GM_DIFFUSIVITY = 0.8
"""In µm²/ms, as all diffusivities here."""
MERGE_DEGREES = 15.0
"""Bundles that are closer in direction than this count as one true peak."""

_CSF_DIFFUSIVITY, _AXIAL, _RADIAL, _AXON_SHARE = 3.0, 1.8, 0.55, 0.55
_SAMPLES = np.array(list(product((np.arange(4) - 1.5) / 4, repeat=3)))


@dataclass(frozen=True, eq=False)
class Phantom:
    """Volume fractions on a grid. `fibres` (x, y, z, k, 3) has one vector per bundle in the voxel:
    its direction in scanner axes, times its volume fraction."""

    fibres: np.ndarray
    gm: np.ndarray
    csf: np.ndarray
    affine: np.ndarray

    @cached_property
    def wm(self) -> np.ndarray:
        """The volume fraction of all fibres."""
        return np.linalg.norm(self.fibres, axis=-1).sum(-1)

    @property
    def mask(self) -> np.ndarray:
        """The voxels that hold any tissue."""
        return self.wm + self.gm + self.csf > 0

    @cached_property
    def peaks(self) -> np.ndarray:
        """The true peaks (x, y, z, k, 3), strongest first."""
        peaks = self.fibres[self.wm > 0]
        for kept, other in combinations(range(peaks.shape[1]), 2):
            cosine = np.sum(unit(peaks[:, kept]) * unit(peaks[:, other]), axis=-1, keepdims=True)
            joined = np.abs(cosine) > np.cos(np.radians(MERGE_DEGREES))
            peaks[:, kept] += joined * np.sign(cosine) * peaks[:, other]
            peaks[:, other] *= ~joined
        volume = np.zeros_like(self.fibres)
        volume[self.wm > 0] = _strongest_first(peaks)
        return volume

    def fod(self, lmax: int = 12) -> np.ndarray:
        """The true FODs (x, y, z, p), blurred just enough to have no side lobes that matter."""
        fibres, degree = self.fibres[self.wm > 0], degrees(lmax)
        lobes = sum(np.linalg.norm(v, axis=1)[:, None] * sh_basis(v, lmax) for v in fibres.swapaxes(0, 1))
        return scatter(lobes * np.exp(-1.25 * degree * (degree + 1) / (lmax * (lmax + 1))), self.wm > 0)


def _strongest_first(vectors: np.ndarray) -> np.ndarray:
    order = np.argsort(-np.linalg.norm(vectors, axis=-1), axis=-1, kind="stable")
    return np.take_along_axis(vectors, order[..., None], axis=-2)


def centred_grid(geometry: Geometry, size: int | None = None) -> tuple[tuple[int, ...], np.ndarray]:
    """Shape and affine of a cube of `size` voxels a side (default: voxels of 2 mm) around the geometry."""
    span = VOXEL_MM * (np.ceil(2 * geometry.radius / VOXEL_MM) + 2)
    size = size or round(span / VOXEL_MM)
    return (size,) * 3, from_matvec(np.eye(3) * span / size, np.full(3, -span / size * (size - 1) / 2))


def _inside_tube(
    bundle: Bundle, centres: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The voxels near a tube, which of their samples lie in it, and its direction in each."""
    reach = bundle.radius + np.linalg.norm(offsets, axis=1).max()
    distance, nearest = KDTree(bundle.path).query(centres, distance_upper_bound=reach)
    voxels = np.flatnonzero(np.isfinite(distance))
    direction = unit(np.gradient(bundle.path, axis=0))[nearest[voxels]]
    relative = (centres[voxels] - bundle.path[nearest[voxels]])[:, None] + offsets
    across = np.linalg.norm(np.cross(relative, direction[:, None]), axis=-1)
    return voxels, across <= bundle.radius, direction


def _inside_ball(centres: np.ndarray, offsets: np.ndarray, radius: float) -> np.ndarray:
    return (centres**2).sum(1)[:, None] + 2 * centres @ offsets.T + (offsets**2).sum(1) <= radius**2


def voxelise(geometry: Geometry, shape: tuple[int, ...], affine: np.ndarray) -> Phantom:
    """Sample the geometry at 64 points in each voxel. Tubes that overlap share the space equally."""
    centres = apply_affine(affine, np.indices(shape).reshape(3, -1).T)
    offsets = _SAMPLES @ affine[:3, :3].T
    free = _inside_ball(centres, offsets, geometry.radius).astype(np.float32)
    isotropic = {"GM": np.zeros(len(centres)), "CSF": np.zeros(len(centres))}
    for pool in geometry.pools:
        taken = free * _inside_ball(centres - pool.centre, offsets, pool.radius) * np.float32(pool.share)
        isotropic[pool.tissue] += taken.mean(1)
        free -= taken
    tubes = [_inside_tube(bundle, centres, offsets) for bundle in geometry.bundles]
    overlap, filled = np.zeros(free.shape, np.uint8), np.zeros(len(centres), int)
    for voxels, inside, _ in tubes:
        overlap[voxels] += inside
        filled[voxels] += inside.any(1)
    fibres = np.zeros((len(centres), max(filled.max(), 1), 3), np.float32)
    for voxels, inside, direction in tubes:
        fraction = np.mean(inside * free[voxels] / np.maximum(overlap[voxels], 1), axis=1)
        present = voxels[fraction > 0]
        filled[present] -= 1
        fibres[present, filled[present]] = (direction * fraction[:, None])[fraction > 0]
    gm = isotropic["GM"] + np.mean(free * (overlap == 0), axis=1)
    fibres = _strongest_first(fibres).reshape(*shape, -1, 3)
    return Phantom(fibres, gm.reshape(shape), isotropic["CSF"].reshape(shape), affine)


def scheme(shells: tuple[float, ...] = (3000,), directions: int = 64) -> Gradients:
    """One b0, then evenly spread directions on each shell, turned from one shell to the next."""
    turns = Rotation.from_rotvec(np.outer(np.arange(len(shells)) + 1, [0.3, 0.5, 0.7])).as_matrix()
    vectors = [np.zeros((1, 3)), *(hemisphere(directions) @ turn for turn in turns)]
    return Gradients(np.append(0.0, np.repeat(shells, directions)), np.vstack(vectors))


def fibre_signal(gradients: Gradients, directions: np.ndarray) -> np.ndarray:
    """The signal (..., n) of pure WM along `directions` (..., 3): sticks, and hindered water around them."""
    b, along = gradients.bvals / 1000, (directions @ gradients.directions.T) ** 2
    hindered = np.exp(-b * _RADIAL * (1 - along))
    return S0["WM"] * np.exp(-b * _AXIAL * along) * (_AXON_SHARE + (1 - _AXON_SHARE) * hindered)


def simulate(phantom: Phantom, gradients: Gradients, gm_diffusivity: float = GM_DIFFUSIVITY) -> np.ndarray:
    """The noise-free image (x, y, z, n)."""
    dwi = np.zeros((*phantom.gm.shape, len(gradients)), np.float32)
    isotropic = (("GM", phantom.gm, gm_diffusivity), ("CSF", phantom.csf, _CSF_DIFFUSIVITY))
    for tissue, fraction, diffusivity in isotropic:
        decay = S0[tissue] * np.exp(-gradients.bvals / 1000 * diffusivity)
        dwi += fraction.astype(np.float32)[..., None] * decay.astype(np.float32)
    for vectors in np.moveaxis(phantom.fibres, 3, 0):
        fraction = np.linalg.norm(vectors, axis=-1)
        present = fraction > 0
        dwi[present] += fraction[present, None] * fibre_signal(gradients, unit(vectors[present]))
    return dwi


def add_noise(dwi: np.ndarray, snr: float, rng: np.random.Generator) -> np.ndarray:
    """The magnitude of `dwi` plus complex Gaussian noise, at `snr` in unweighted WM."""
    real, imaginary = rng.standard_normal((2, *dwi.shape), np.float32) * np.float32(S0["WM"] / snr)
    return np.hypot(dwi + real, imaginary)
