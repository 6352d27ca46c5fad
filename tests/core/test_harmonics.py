import nibabel as nib
import numpy as np
import pytest
from dipy.reconst.shm import real_sh_tournier

from sr2csd_app import InputError
from sr2csd_app.core.harmonics import lmax_of, sh_basis
from sr2csd_app.core.sphere import hemisphere, spread_subset
from sr2csd_app.core.voxels import gather, neighbours, scatter
from tests.fod.synthetic import random_axes


def least_angle(axes):
    return np.degrees(np.arccos(np.abs(axes @ axes.T - np.eye(len(axes))).max()))


def test_basis_is_dipys_tournier07():
    axes = np.vstack([random_axes(50), np.eye(3), -np.eye(3)])
    expected = real_sh_tournier(16, np.arccos(axes[:, 2]), np.arctan2(axes[:, 1], axes[:, 0]), legacy=False)[
        0
    ]
    np.testing.assert_allclose(sh_basis(axes, 16), expected, atol=1e-12)


def test_basis_is_mrtrix3s(mrtrix, tmp_path):
    axes, coefficients = random_axes(30), np.random.default_rng(0).normal(size=(2, 2, 2, 91))
    np.savetxt(tmp_path / "axes.txt", axes)
    nib.save(nib.Nifti1Image(coefficients, np.eye(4)), tmp_path / "sh.nii")
    mrtrix("sh2amp", "sh.nii", "axes.txt", "amplitudes.nii", cwd=tmp_path)
    expected = nib.load(tmp_path / "amplitudes.nii").get_fdata()
    np.testing.assert_allclose(coefficients @ sh_basis(axes, 12).T, expected, atol=1e-4)


@pytest.mark.parametrize("count", [0, 3, 10, 44])
def test_other_counts_are_no_series(count):
    with pytest.raises(InputError, match=str(count)):
        lmax_of(count)


def test_hemisphere_is_even():
    assert least_angle(hemisphere(6)) > 61  # the icosahedron's 63.4° is the best possible
    assert least_angle(hemisphere(300)) > 7.5
    assert np.linalg.cond(sh_basis(hemisphere(300), 12)) < 1.1


def test_subset_beats_random_ones_and_ignores_order():
    axes, rng = random_axes(96), np.random.default_rng(1)
    chosen = spread_subset(axes, 45)
    assert len(set(chosen)) == 45
    assert least_angle(axes[chosen]) > max(least_angle(rng.permutation(axes)[:45]) for _ in range(200))
    order = rng.permutation(96)
    assert set(order[spread_subset(axes[order], 45)]) == set(chosen)


@pytest.mark.parametrize("order", "CF")
def test_rows_and_images(order):
    rng = np.random.default_rng(0)
    image, mask = np.asarray(rng.random((4, 5, 6, 20), np.float32), order=order), rng.random((4, 5, 6)) > 0.4
    np.testing.assert_array_equal(scatter(gather(image, mask), mask), image * mask[..., None])
    places, rows = np.argwhere(mask), neighbours(mask, np.array([[1, 0, -2]]))[0]
    expected = [
        (places == place + np.array([1, 0, -2])).all(1).nonzero()[0].max(initial=-1) for place in places
    ]
    assert rows.tolist() == expected
