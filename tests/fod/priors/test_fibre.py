from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import binary_dilation, correlate
from scipy.optimize import nnls
from scipy.spatial.transform import Rotation

from sr2csd_app.core.errors import InputError
from sr2csd_app.core.gradients import unit
from sr2csd_app.core.harmonics import sh_basis
from sr2csd_app.core.peaks import find_peaks
from sr2csd_app.core.threads import use_threads
from sr2csd_app.core.voxels import scatter
from sr2csd_app.fod.deconvolution import Deconvolution
from sr2csd_app.fod.priors.fibre.refit import nonnegative_fit
from sr2csd_app.fod.priors.fibre.smoothing import DirectionalSmoother, gaussian_taps, sampled_directions
from sr2csd_app.fod.responses.profiles import fitted_shells, isotropic_response, zonal_response
from sr2csd_app.fod.settings import FodSettings
from sr2csd_app.preproc.denoise.mppca import denoise
from sr2csd_app.validation.accuracy import score_peaks
from sr2csd_app.validation.detail import detail_kept, scene
from sr2csd_app.validation.geometry import Geometry, Pool, straight_bundle
from sr2csd_app.validation.phantom import add_noise, centred_grid, scheme, simulate, voxelise
from sr2csd_app.validation.study import Scan

OBLIQUE = np.eye(4)
OBLIQUE[:3, :3] = Rotation.from_rotvec([0.4, -0.2, 0.7]).as_matrix() * [-1.5, 2, 2.5]
FIBRE = FodSettings(prior="fibre")


@pytest.fixture(scope="module")
def tubes():
    ends = 20 * unit(np.array([[1, 0.4, 0.2], [0.1, 1, 0.4]]))
    geometry = Geometry(tuple(straight_bundle(-e, e, 4) for e in ends), (Pool(np.array([0, 0, 8.0]), 4),), 12)
    return voxelise(geometry, *centred_grid(geometry))


def scanned(phantom, snr=15, shells=(3000,), directions=64):
    """A noisy scan, and the true responses."""
    gradients = scheme(shells, directions)
    clean, single = simulate(phantom, gradients), np.linalg.norm(phantom.fibres[..., 0, :], axis=-1) > 0.999
    fitted = fitted_shells(gradients, len(shells))
    responses = {"WM": zonal_response(clean[single][:50], phantom.fibres[single][:50, 0], gradients, fitted)}
    for tissue, fraction in [("GM", phantom.gm), ("CSF", phantom.csf)][3 - len(shells) :]:
        responses[tissue] = isotropic_response(clean[fraction > 0.999], fitted)
    dwi = add_noise(clean, snr, np.random.default_rng(0))
    return Scan(dwi, phantom.mask, phantom.affine, gradients), responses


def deconvolution(scan, responses, settings=FIBRE, raw=None):
    return Deconvolution(
        scan.dwi[scan.mask], scan.mask, scan.affine, scan.gradients, responses, settings, raw
    )


def fitted(scan, responses, settings=FIBRE):
    return scatter(deconvolution(scan, responses, settings).fit("sr2csd").tissues["WM"], scan.mask)


def test_taps_have_the_stated_length_in_millimetres_along_their_direction():
    direction = unit(np.array([1.0, -2, 0.5]))
    offsets, weights = gaussian_taps(direction, 12, OBLIQUE)
    variances, axes = np.linalg.eigh(np.cov(OBLIQUE[:3, :3] @ offsets.T, aweights=weights))
    assert abs(axes[:, 2] @ direction) > 0.9999
    # A Gaussian that is cut off at 2.4 σ in three dimensions keeps 0.875 of its σ.
    assert np.sqrt(variances[2]) == pytest.approx(0.875 * 12, rel=0.02)
    assert np.sqrt(variances[1]) < 2.2


def test_smoothing_equals_scipys_normalised_convolution():
    rng = np.random.default_rng(0)
    mask = rng.random((19, 7, 18)) < 0.7
    coefficients = rng.normal(size=(mask.sum(), 16)).astype(np.float32)
    smoother, found = DirectionalSmoother(4, mask, OBLIQUE, 3), np.full((mask.sum(), 192), np.nan)
    for tile in smoother.tiles:
        rows, amplitudes = smoother(coefficients, tile)
        found[rows] = amplitudes
    for index in (0, 77, 191):
        direction, window = sampled_directions(4)[index], np.zeros((13, 13, 13))
        offsets, weights = gaussian_taps(direction, 3, OBLIQUE)
        window[tuple(offsets.T + 6)] = weights
        image = scatter(coefficients[:, 1:15] @ sh_basis(direction[None], 4)[0, 1:], mask)
        total, norm = (correlate(values, window, mode="constant")[mask] for values in (image, mask * 1.0))
        assert np.allclose(found[:, index], total / norm, atol=1e-5)


def test_nonnegative_fit_equals_scipys():
    rng = np.random.default_rng(0)
    matrices, targets = rng.normal(size=(200, 6, 3)), rng.normal(size=(200, 6))
    found = nonnegative_fit(matrices.mT @ matrices, np.einsum("vnk,vn->vk", matrices, targets))
    assert np.allclose(found, [nnls(a, b)[0] for a, b in zip(matrices, targets, strict=True)])


@pytest.mark.parametrize("shells", [(3000,), (1000, 3000), (1000, 2000, 3000)])
def test_it_is_more_accurate_than_tv_and_keeps_each_tissues_amount(tubes, shells):
    scan, responses = scanned(tubes, shells=shells, directions=32)
    both = deconvolution(scan, responses)
    first, fibre, tv = both.fit("supercsd"), both.fit("sr2csd"), both.with_prior("tv").fit("sr2csd")
    ours, theirs = (score_peaks(tubes.peaks[tubes.mask], find_peaks(f.tissues["WM"])) for f in (fibre, tv))
    assert ours["ae"] < 0.9 * theirs["ae"] and ours["pne"] <= theirs["pne"]
    pure = tubes.wm[tubes.mask] > 0.9
    assert fibre.tissues["WM"][pure, 0].mean() == pytest.approx(first.tissues["WM"][pure, 0].mean(), rel=0.1)
    for tissue in list(responses)[1:]:
        assert fibre.tissues[tissue].sum() == pytest.approx(first.tissues[tissue].sum(), rel=0.15)
        assert np.corrcoef(fibre.tissues[tissue].T, first.tissues[tissue].T)[0, 1] > 0.95


def test_it_does_not_win_by_blurring():
    scan, responses = scanned(scene())
    mask = binary_dilation(scene().wm > 0) | (scene().csf > 0)
    both = deconvolution(replace(scan, dwi=denoise(scan.dwi).dwi, mask=mask), responses, raw=scan.dwi[mask])
    first, kept = (detail_kept(scatter(both.fit(m).tissues["WM"], mask)) for m in ("supercsd", "sr2csd"))
    assert all(kept[f"resolved_{angle}"] >= first[f"resolved_{angle}"] for angle in (35, 40, 45))
    assert min(kept["thin_found"], kept["thin_amplitude"], kept["lesion_amplitude"]) >= 0.9
    assert kept["lesion_density"] >= 0.9 * first["lesion_density"]
    assert kept["csf_peak"] <= first["csf_peak"] and kept["csf_amplitude"] < 0.03


def test_storage_order_threads_and_units_do_not_matter(tubes):
    scan, responses = scanned(tubes, directions=32)
    with use_threads(1):
        expected = fitted(scan, responses)
    with use_threads(3):
        assert np.array_equal(fitted(scan, responses), expected)

    def restored(image):
        return np.swapaxes(image[::-1], 0, 2)

    affine = scan.affine[:, [2, 1, 0, 3]] * [1, 1, -1, 1] @ np.diag([0.1, 0.1, 0.1, 1])
    other = Scan(restored(scan.dwi) * np.float32(1e-6), restored(scan.mask), affine, scan.gradients)
    faint = {"WM": replace(responses["WM"], coefficients=responses["WM"].coefficients * 1e-6)}
    assert np.abs(fitted(other, faint) - restored(expected)).max() < 0.005 * expected.max()


def test_strength_follows_the_noise_and_is_not_fooled_by_denoising(tubes):
    def calibration(scan, responses, raw=None):
        return deconvolution(scan, responses, raw=raw).fit("sr2csd").calibration

    scan, responses = scanned(tubes, snr=8)
    noisy = calibration(scan, responses)
    assert noisy.chosen > calibration(*scanned(tubes, snr=1000)).chosen
    after = calibration(replace(scan, dwi=denoise(scan.dwi).dwi), responses, scan.dwi[scan.mask])
    assert after.chosen == noisy.chosen


@pytest.mark.parametrize("box", [np.s_[7:8, 7:8, 7:8], np.s_[:, :, 7:8]])
@pytest.mark.parametrize("factor", [1, 0])
def test_one_voxel_one_slice_and_no_signal_are_fitted(tubes, box, factor):
    scan, responses = scanned(tubes, directions=12)
    fod = fitted(replace(scan, dwi=scan.dwi[box] * factor, mask=scan.mask[box]), responses)
    assert np.isfinite(fod).all() and fod.any() == bool(factor)


def test_an_absurd_length_is_refused(tubes):
    with pytest.raises(InputError, match=r"length in mm.*at most 16"):
        fitted(*scanned(tubes, directions=12), FodSettings(prior="fibre", strength=500))
