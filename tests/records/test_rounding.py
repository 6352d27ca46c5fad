"""Rounding stays within its stated bounds, at any scale, and makes the files shorter."""

import zlib

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sr2csd_app import find_peaks, fit_fods
from sr2csd_app.core.threads import use_threads
from sr2csd_app.records.rounding import FOD_BITS, round_background, round_fods, round_values
from tests.datasets import simulate

SCALES = (1e-30, 3e-7, 1, 7e12)


def packed(values):
    return len(zlib.compress(values.tobytes(), 1))


def angles(first, second):
    """In degrees, between axes, or between FODs as vectors."""
    first, second = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in np.array([first, second], float))
    return np.degrees(np.arccos(np.abs((first * second).sum(1)).clip(0, 1)))


@pytest.mark.parametrize("scale", SCALES)
def test_each_fod_keeps_its_shape_however_faint_or_round(scale):
    rng = np.random.default_rng(0)
    fods = scale * rng.normal(size=(1500, 45)) * 10 ** rng.uniform(-6, 0, (1500, 1))
    fods[::2, 0] = scale
    fods[7] = fods[8, 1:] = 0
    fods = fods.astype(np.float32)
    before = fods.copy()
    rounded = round_fods(fods)
    assert_array_equal(fods, before)
    assert_array_equal(rounded[:, 0], fods[:, 0])
    largest = np.abs(fods[:, 1:]).max(1, keepdims=True).astype(float)
    assert (np.abs(rounded - fods) <= largest / 2**FOD_BITS).all()
    assert not np.signbit(rounded[rounded == 0]).any()
    assert packed(rounded) < 0.7 * packed(fods)
    with use_threads(3):
        assert round_fods(fods).tobytes() == rounded.tobytes()


def test_an_isotropic_tissue_is_not_rounded():
    amounts = np.random.default_rng(0).random((9, 1), np.float32)
    assert_array_equal(round_fods(amounts), amounts)


def test_rounding_moves_fods_and_peaks_far_less_than_noise_does():
    """The two scans differ only in their noise, at an SNR of 50."""
    scans = [simulate(seed=seed) for seed in (0, 1)]
    fibre = scans[0].truth.any(-1)
    first, second = (
        fit_fods(scan.dwi, scan.bvals, scan.bvecs, scan.affine, mask=fibre, methods=["csd"])["csd"].wm[fibre]
        for scan in scans
    )
    rounded = round_fods(first)
    assert np.std(rounded - first) < np.std(second - first) / 30
    assert angles(first[:, 1:], rounded[:, 1:]).max() < 0.4  # An ACC of 0.99997.
    own, by_rounding, by_noise = (find_peaks(fods)[:, 0] for fods in (first, rounded, second))
    assert np.median(angles(own, by_rounding)) < np.median(angles(own, by_noise)) / 30


@pytest.mark.parametrize("scale", SCALES)
def test_values_keep_the_precision_of_a_half_float_without_its_range(scale):
    values = np.random.default_rng(0).uniform(0.01, 100, (50, 5, 3)).astype(np.float32) * [1, -1, 0]
    power = 2.0 ** np.round(np.log2(scale))
    assert_array_equal(round_values(values * power), values.astype(np.float16).astype(float) * power)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("order", "CF")
def test_the_series_is_exact_in_the_mask_and_far_within_its_noise_outside(scale, order):
    scan = simulate(shells=(1000, 5000))
    mask = scan.truth.any(-1)
    scan.dwi[0] = 0
    exact = np.array(scan.dwi * scale, np.float32, order=order)
    rounded = exact.copy(order)
    step = round_background(rounded, mask)["Step"]
    assert_array_equal(rounded[mask], exact[mask])
    assert not rounded[0].any() and not (rounded[~mask] % np.float32(step)).any()
    assert np.abs(rounded - exact).max() <= step / 2 < scale * 20 / 100  # σ is 20.
    assert packed(rounded[~mask]) < 0.7 * packed(exact[~mask])


def test_a_series_with_a_volume_that_is_empty_in_the_mask_is_left_alone():
    scan = simulate()
    mask = scan.truth.any(-1)
    scan.dwi[mask, 3] = 0
    before = scan.dwi.copy()
    assert round_background(scan.dwi, mask) is None
    assert_array_equal(scan.dwi, before)
