import numpy as np
import pytest

from benchmarks.partial_fourier import edge_phantom, ringing_left, sharpness, zero_filled
from sr2csd_app.preproc.gibbs import remove_ringing
from sr2csd_app.preproc.gibbs.partial_fourier import ZeroFilling
from tests.scans import load_scan


@pytest.mark.parametrize("fraction", [5 / 8, 0.7, 6 / 8, 7 / 8])
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("phase", [0, 1])
def test_removes_half_of_the_ringing_that_the_plain_method_leaves(fraction, axis, phase):
    assert ringing_left(ZeroFilling(fraction, axis), phase) < 0.5


@pytest.mark.parametrize("order", [(0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0)])
def test_the_order_of_the_axes_does_not_matter_and_zeros_stay(order):
    dwi = zero_filled(edge_phantom(45, 0.2)[0], ZeroFilling(0.75, 0))[:, 3:, None, None]
    dwi[:2] = 0
    expected = remove_ringing(dwi, 2, ZeroFilling(0.75, 0))
    result = remove_ringing(dwi.transpose(*order, 3), order.index(2), ZeroFilling(0.75, order.index(0)))
    np.testing.assert_array_equal(result, expected.transpose(*order, 3))
    assert not expected[:2].any() and expected.mean() == pytest.approx(dwi.mean(), rel=0.005)


@pytest.mark.parametrize("fraction", [5 / 8, 6 / 8, 7 / 8])
def test_a_structure_as_thin_as_a_ripple_keeps_its_contrast(fraction):
    filling = ZeroFilling(fraction, 0)
    image = np.full((64, 16, 1, 1), 30.0)
    image[31] = 100
    dwi = zero_filled(image, filling)
    ours, plain = (remove_ringing(dwi, 2, one).max() - 30 for one in (filling, None))
    assert ours > 0.95 * plain


def test_a_real_scan_is_as_sharp_as_after_the_plain_method(data_dir):
    dwi = load_scan(data_dir, "blips")[0][:, :, 12:28:2, :3]
    mask = dwi[..., 1] > 0.4 * np.quantile(dwi[..., 1], 0.95)
    results = remove_ringing(dwi, 2, ZeroFilling(0.75, 1)), remove_ringing(dwi)
    for volumes in np.s_[..., :1], np.s_[..., 1:]:
        ours, plain = (sharpness(one[volumes], dwi[volumes], mask, 1) for one in results)
        width, slope, contrast = ours / plain
        assert width < 1 and slope > 0.99 and contrast > 0.98
