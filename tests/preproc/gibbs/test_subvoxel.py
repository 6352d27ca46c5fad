import numpy as np
import pytest
from scipy import ndimage

from sr2csd_app.core.errors import InputError
from sr2csd_app.preproc.gibbs import remove_ringing
from tests.scans import filtered, load_scan, rms


def ringing_disc(rows, columns):
    """A disc sampled as a scanner does, by truncating its spectrum, and where it is flat."""
    x, y = np.meshgrid(np.arange(8 * rows) / 8, np.arange(8 * columns) / 8, indexing="ij")
    fine = 20 + 80.0 * (np.hypot(x - 0.51 * rows, y - 0.47 * columns) < 0.3 * min(rows, columns))
    kept = np.ix_(*(np.fft.fftfreq(n, 1 / n).round().astype(int) for n in (rows, columns)))
    truth = fine[::8, ::8]
    flat = ndimage.maximum_filter(truth, 3) == ndimage.minimum_filter(truth, 3)
    return (np.fft.ifft2(np.fft.fft2(fine)[kept]).real / 64).astype(np.float32), truth, flat


@pytest.mark.parametrize("shape", [(48, 48), (37, 70), (64, 45)])
@pytest.mark.parametrize("slice_axis", [0, 1, 2])
def test_removes_known_ringing_in_the_slice_plane(shape, slice_axis):
    image, truth, flat = ringing_disc(*shape)
    result = remove_ringing(np.expand_dims(image, (slice_axis, 3)), slice_axis).squeeze()
    assert rms((result - truth)[flat]) < 0.35 * rms((image - truth)[flat])
    assert result.mean() == pytest.approx(image.mean(), rel=0.005)


@pytest.mark.parametrize(("name", "slice_axis", "axes"), [("retest", 0, "1,2"), ("threeshell", 2, "0,1")])
def test_agrees_with_mrdegibbs(data_dir, mrtrix, tmp_path, name, slice_axis, axes):
    dwi = load_scan(data_dir, name)[0][..., :2]
    expected = filtered(mrtrix, tmp_path, "mrdegibbs", dwi, "-axes", axes)
    errors = (remove_ringing(dwi, slice_axis) - expected)[dwi != 0]
    change = rms((expected - dwi)[dwi != 0])
    assert rms(errors) < 0.15 * change
    assert np.percentile(np.abs(errors), 90) < 0.02 * change


def test_keeps_zeros_and_its_input_unless_in_place():
    dwi = np.stack([ringing_disc(32, 32)[0]] * 2, -1)[:, :, None].copy("F")
    dwi[:3] = 0
    original = dwi.copy()
    result = remove_ringing(dwi)
    assert not result[:3].any() and np.array_equal(dwi, original)
    assert remove_ringing(dwi, in_place=True) is dwi
    assert np.array_equal(dwi, result) and not np.array_equal(dwi, original)


def test_refuses_tiny_slices():
    with pytest.raises(InputError, match="20×3 voxels"):
        remove_ringing(np.ones((20, 20, 3, 2), np.float32), slice_axis=0)
