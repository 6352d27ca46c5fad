import nibabel as nib
import numpy as np
import pytest
from dipy.reconst.shm import real_sh_tournier

from sr2csd_app import InputError
from sr2csd_app.core.harmonics import lmax_of, sh_basis
from tests.fod.synthetic import random_axes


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
