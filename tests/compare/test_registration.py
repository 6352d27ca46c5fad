import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from sr2csd_app.compare.agreement import Scan, compare_scans, resample_fods
from sr2csd_app.compare.halfway import Grid, Warp
from sr2csd_app.compare.registration import register
from sr2csd_app.compare.sampling import MaskedImage
from sr2csd_app.core.errors import InputError
from sr2csd_app.core.gradients import unit
from sr2csd_app.core.harmonics import degrees, sh_basis
from sr2csd_app.core.threads import use_threads
from sr2csd_app.validation.geometry import default_geometry
from sr2csd_app.validation.phantom import centred_grid, voxelise

GEOMETRY = default_geometry()
SHAPE, AFFINE = centred_grid(GEOMETRY, 26)


def motion(rotation=(0, 0, 0), shift=(0, 0, 0)):
    return from_matvec(Rotation.from_rotvec(rotation, degrees=True).as_matrix(), shift)


STILL = motion()


def scanned(moved=STILL, shape=SHAPE, affine=AFFINE, seed=0):
    """Noisy FODs of the phantom after it has `moved`. They are drawn from its fibres, not resampled."""
    phantom = voxelise(GEOMETRY.turned(moved[:3, :3]), shape, motion(shift=-moved[:3, 3]) @ affine)
    fibres = phantom.fibres[phantom.mask]
    spikes = sh_basis(fibres.reshape(-1, 3), 4).reshape(*fibres.shape[:2], -1) * np.exp(-degrees(4) / 8)
    fod = np.einsum("vk,vkp->vp", np.linalg.norm(fibres, axis=-1), spikes)
    fod[:, 0] += 0.1 * phantom.gm[phantom.mask]
    return MaskedImage(fod + np.random.default_rng(seed).normal(0, 0.015, fod.shape), phantom.mask, affine)


@pytest.fixture(scope="module")
def still():
    with use_threads(1):
        yield scanned(seed=9)


def mismatch(registration, still, to_first):
    """The mean distance in mm, in the fibres, between the places that are matched and that should be."""
    points = registration.grid.points()[registration.overlap.ravel()]
    first, second = (warp.locate(points) for warp in registration.warps)
    return np.linalg.norm(to_first(second) - first, axis=1)[still.sample(first)[:, 0] > 0.2].mean()


def undo(moved):
    return lambda points: apply_affine(np.linalg.inv(moved), points)


@pytest.mark.parametrize(("rotation", "shift"), [((6, 0, 8), (3, 4, 0)), ((-20, 25, 15), (0, -6, 9))])
def test_a_known_motion_is_found_and_shared_equally(still, rotation, shift):
    moved = motion(rotation, shift)
    found = register(still, scanned(moved), "rigid")
    assert mismatch(found, still, undo(moved)) < 0.15
    assert found.evidence["rotation"] == pytest.approx(np.linalg.norm(rotation), abs=0.2)
    assert found.warps[0].matrix[:3, :3] == pytest.approx(found.warps[1].matrix[:3, :3].T)


def test_another_grid_far_away_with_a_cut_field_of_view_and_a_bias_field(still):
    moved = motion((5, -5, 0), (60, -40, 10))
    edges = motion((0, 15, 10))[:3, :3] @ [[0, 0, -3.6], [2.8, 0, 0], [0, 2.8, 0]]
    other = scanned(moved, (32, 23, 25), from_matvec(edges, moved[:3, 3] - edges @ [16, 15, 12]))
    biased = 50 * other.values * np.exp((other.points[:, :1] - 60) / 100)
    assert mismatch(register(still, MaskedImage(biased, other.mask, other.affine)), still, undo(moved)) < 0.4


def test_a_known_deformation_is_found_in_either_order(still):
    grid, other = Grid(SHAPE, AFFINE), scanned()
    points = grid.points()
    bend = 2.5 * np.sin(points[:, [1, 2, 0]] / 15)
    warp = Warp(np.eye(4), MaskedImage(bend, np.ones(SHAPE, bool), AFFINE))
    inside = other.covers(warp.locate(points))
    bent = MaskedImage(resample_fods(other, warp, points[inside]), inside.reshape(SHAPE), AFFINE)
    forward, backward = register(still, bent), register(bent, still)
    assert mismatch(register(still, bent, "rigid"), still, warp.locate) > 1.5
    assert mismatch(forward, still, warp.locate) < 0.7
    inner = points[np.linalg.norm(points, axis=1) < 30]
    for one, swapped in zip(forward.warps, backward.warps[::-1], strict=True):
        assert np.linalg.norm(one.locate(inner) - swapped.locate(inner), axis=1).mean() < 0.1


@pytest.mark.parametrize("slices", [1, 3])
def test_a_thin_slab_moves_in_its_plane_and_keeps_its_slices(slices):
    shape, affine = (slices, 36, 36), from_matvec(2.5 * np.eye(3), [-1, -44, -44])
    moved, first = motion((8, 0, 0), (0, 3, -2)), scanned(STILL, shape, affine, seed=1)
    found = register(first, scanned(moved, shape, affine))
    assert found.evidence["in_plane"]
    assert found.overlap.any((1, 2)).sum() == slices
    assert mismatch(found, first, undo(moved)) < 0.4


def as_scan(fod):
    anisotropy = np.linalg.norm(fod.values[:, 1:6], axis=1, keepdims=True)
    return Scan(MaskedImage(np.tile(anisotropy, 2), fod.mask, fod.affine), {"csd": fod.values})


def test_the_same_voxels_in_another_order_and_pose_agree_perfectly(still):
    order, moved = np.array([[2, -1], [0, 1], [1, 1]]), motion((0, 12, 5), (7, 0, 1))
    mask, image = (nib.apply_orientation(array, order) for array in (still.mask, still.dense()))
    affine = moved @ AFFINE @ nib.orientations.inv_ornt_aff(order, SHAPE)
    axes = unit(np.random.default_rng(0).normal(size=(60, 3)))
    turn = np.linalg.lstsq(sh_basis(axes, 4), sh_basis(axes @ moved[:3, :3].T, 4))[0]
    found = compare_scans(as_scan(still), as_scan(MaskedImage(image[mask] @ turn, mask, affine)), 0.2)
    assert found.mask.sum() > 500
    assert found.maps["csd"]["acc"].min() > 0.999
    assert found.maps["csd"]["ae"].mean() < 0.2


def test_threads_do_not_change_the_result(still):
    scans, maps = (as_scan(still), as_scan(scanned(motion((3, 0, 0))))), []
    for threads in (1, 3):
        with use_threads(threads):
            maps.append(compare_scans(*scans, 0.2).maps["csd"]["acc"])
    assert np.array_equal(*maps)


def test_what_cannot_be_registered_is_refused(still):
    with pytest.raises(InputError, match="do not overlap"):
        register(still, MaskedImage(still.values, still.mask, motion(shift=(500, 0, 0)) @ AFFINE), "none")
    with pytest.raises(InputError, match="all zero"):
        register(still, MaskedImage(0 * still.values, still.mask, AFFINE))
