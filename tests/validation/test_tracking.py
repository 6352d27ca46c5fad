import numpy as np
import pytest
from dipy.tracking.utils import connectivity_matrix
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from sr2csd_app.core.gradients import unit
from sr2csd_app.validation import tracking
from sr2csd_app.validation.connectivity import tube_network
from sr2csd_app.validation.geometry import Geometry, straight_bundle, tangled_geometry
from sr2csd_app.validation.phantom import centred_grid, voxelise

AXIS = unit(np.array([3.0, 2.0, 1.5]))
FRAMES = {
    "RAS": np.diag([2.0, 2, 2]),
    "LAS": np.diag([-2.0, 2, 2]),
    "permuted": np.array([[0, 0, 2.0], [-2, 0, 0], [0, 2, 0]]),
    "oblique, anisotropic": Rotation.from_rotvec([0.3, -0.5, 0.6]).as_matrix() * [-1.6, 2, 3],
}


def degrees_off_axis(axes):
    affine = from_matvec(axes, -axes @ np.full(3, 7.5))
    phantom = voxelise(Geometry((straight_bundle(-20 * AXIS, 20 * AXIS, 5),), (), 12), (16,) * 3, affine)
    seeds = tracking.seed_points(phantom.wm > 0.99, affine, 20)
    lines = list(tracking.track(phantom.fod(), affine, phantom.wm > 0, seeds))
    assert len(lines) == 20
    return np.degrees(np.arccos([abs(unit(line[-1] - line[0]) @ AXIS) for line in lines]))


@pytest.mark.parametrize("frame", FRAMES)
def test_streamlines_follow_the_fibre_in_scanner_space(frame):
    assert degrees_off_axis(FRAMES[frame]).max() < 6


@pytest.mark.parametrize("frame", list(FRAMES)[1:])
def test_without_the_change_of_frame_they_do_not(frame, monkeypatch):
    monkeypatch.setattr(tracking, "image_axes", lambda affine: np.eye(3))
    assert degrees_off_axis(FRAMES[frame]).min() > 15


def test_true_fods_give_the_true_connections_and_dipys_counts():
    geometry = tangled_geometry(np.random.default_rng(0))
    phantom = voxelise(geometry, *centred_grid(geometry))
    network, affine = tube_network(geometry, phantom), phantom.affine
    assert set(np.unique(network.regions)) == set(range(17))
    assert network.truth.sum() / 2 == pytest.approx(np.pi * np.sum(np.linspace(2, 6, 26) ** 2))
    lines = list(
        tracking.track(phantom.fod(), affine, network.mask, tracking.seed_points(network.mask, affine, 500))
    )
    found = tracking.count_connections(lines, network.regions, affine)
    assert np.array_equal(
        np.tril(found, -1), np.tril(connectivity_matrix(lines, affine, network.regions)[1:, 1:], -1)
    )
    assert tracking.correlation(found, network.truth) > 0.85
    assert tracking.correlation(found[::-1, ::-1], network.truth) < 0.5
    assert tracking.correlation(tracking.count_connections([], network.regions, affine), network.truth) == 0
