"""A scene of fine detail that a prior loses if it wins by blurring, and how much of it a fit keeps."""

from functools import cache

import numpy as np
from nibabel.affines import from_matvec
from scipy.ndimage import binary_dilation

from ..compare.metrics import strong_peaks
from ..core.gradients import unit
from ..core.harmonics import lmax_of, sh_basis
from ..core.peaks import find_peaks
from ..core.voxels import scatter
from .geometry import Bundle, Geometry, Pool, straight_bundle
from .phantom import VOXEL_MM, Phantom, voxelise
from .study import Case, Row, all_fits, prepare

CROSSING_DEGREES = (35, 40, 45)
FOUND_DEGREES = 10.0
"""A fibre is found if a peak lies this close to it."""

# The scene is a stack of layers, with one test in each. The first three hold the crossings.
_LESION, _CSF, _THIN = 3, 4, 5
_LAYER_VOXELS = 7
_SHAPE = (23, 23, 6 * _LAYER_VOXELS)
_AFFINE = from_matvec(VOXEL_MM * np.eye(3), -VOXEL_MM * np.array([11, 11, _LAYER_VOXELS // 2]))
_LAYERS = np.indices(_SHAPE)[2] // _LAYER_VOXELS
_THICK_MM, _HEADING = 5.0, 20.0


def _place(layer: int, degrees: float = 0, along: float = 0, aside: float = 0) -> np.ndarray:
    point = complex(along, aside) * np.exp(1j * np.radians(degrees))
    return np.array([point.real, point.imag, layer * _LAYER_VOXELS * VOXEL_MM])


def _bundle(layer: int, degrees: float, radius: float = _THICK_MM, aside: float = 0) -> Bundle:
    return straight_bundle(_place(layer, degrees, -40, aside), _place(layer, degrees, 40, aside), radius)


def _thin_bundles() -> tuple[Bundle, ...]:
    """One voxel thick: along a row of voxels and obliquely, each through grey matter and a thick bundle."""
    return _bundle(_THIN, 0, VOXEL_MM / 2, -12), _bundle(_THIN, _HEADING, VOXEL_MM / 2, 6)


def _voxelised(bundles: tuple[Bundle, ...], pools: tuple[Pool, ...] = ()) -> Phantom:
    return voxelise(Geometry(bundles, pools, radius=1000), _SHAPE, _AFFINE)


@cache
def scene() -> Phantom:
    """Narrow crossings, two lesions of 6 mm that halve the fibres, a bundle cut by CSF, and thin bundles."""
    crossings = [
        _bundle(k, _HEADING + turn) for k, angle in enumerate(CROSSING_DEGREES) for turn in (0, angle)
    ]
    others = [_bundle(_LESION, _HEADING), _bundle(_CSF, _HEADING), _bundle(_THIN, 90), *_thin_bundles()]
    lesions = [Pool(_place(_LESION, _HEADING, along), 3.0, share=0.5) for along in (-10.6, 10.6)]
    return _voxelised((*crossings, *others), (*lesions, Pool(_place(_CSF), 8.0)))


def _amplitudes(fod: np.ndarray, directions: np.ndarray) -> np.ndarray:
    return np.sum(fod * sh_basis(np.atleast_2d(directions), lmax_of(fod.shape[-1])), axis=-1)


def _found(fod: np.ndarray, fibres: np.ndarray) -> np.ndarray:
    """Whether each of the `fibres` (V, k, 3) has a peak of its voxel's `fod` (V, p) near it."""
    peaks = find_peaks(fod)
    cosines = np.abs(unit(fibres) @ unit(peaks).transpose(0, 2, 1)) * strong_peaks(peaks)[:, None]
    return cosines.max(-1) > np.cos(np.radians(FOUND_DEGREES))


def detail_kept(fod: np.ndarray) -> dict[str, float]:
    """What the WM `fod` (x, y, z, p) of the scene keeps. docs/fibre-prior.md defines each measure."""
    phantom, heading = scene(), _place(0, _HEADING, 1)
    kept = {}
    for layer, angle in enumerate(CROSSING_DEGREES):
        both = (layer == _LAYERS) & (np.linalg.norm(phantom.fibres[..., 1, :], axis=-1) > 0.4)
        kept[f"resolved_{angle}"] = _found(fod[both], phantom.fibres[both][:, :2]).all(1).mean()

    healthy = (_LAYERS == _LESION) & (phantom.wm > 0.999)
    lesion = (_LAYERS == _LESION) & (phantom.csf > 0.4)
    true_depth, full = 1 - phantom.wm[lesion].mean(), _amplitudes(fod[healthy], heading).mean()
    kept["lesion_density"] = (1 - fod[lesion][:, 0].mean() / fod[healthy][:, 0].mean()) / true_depth
    kept["lesion_amplitude"] = (1 - _amplitudes(fod[lesion], heading).mean() / full) / true_depth

    beyond = (phantom.csf > 0.999) & binary_dilation(
        (_LAYERS == _CSF) & (phantom.wm > 0.25), np.ones((3, 3, 3))
    )
    kept["csf_amplitude"] = _amplitudes(fod[beyond], heading).mean() / full
    kept["csf_peak"] = np.linalg.norm(find_peaks(fod[beyond], count=1), axis=-1).mean() / full

    thin = _voxelised(_thin_bundles())
    core = thin.wm > 0.5
    fibres = thin.fibres[core][:, :1]
    own = np.abs(phantom.fibres[core] @ unit(fibres).transpose(0, 2, 1))[..., 0]
    fraction = np.sum(own, axis=1, where=own > 0.99 * np.linalg.norm(phantom.fibres[core], axis=-1))
    kept["thin_found"] = _found(fod[core], fibres).mean()
    kept["thin_amplitude"] = _amplitudes(fod[core], fibres[:, 0]).mean() / full / fraction.mean()
    return {name: float(value) for name, value in kept.items()}


def detail(case: Case) -> list[Row]:
    """What each method keeps of the scene."""
    scan = case.scan(scene())
    fits = all_fits(prepare(scan, case))
    return [row | detail_kept(scatter(fit.tissues["WM"], scan.mask)) for row, fit in fits]
