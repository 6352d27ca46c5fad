import nibabel as nib
import numpy as np
import pytest

from benchmarks.partial_fourier import edge_phantom, zero_filled
from sr2csd_app.preproc.gibbs.partial_fourier import ZeroFilling
from sr2csd_app.preproc.gibbs.spectrum import looks_zero_filled, one_sided_power


def homodyne(image, fraction):
    """Partial Fourier along the first axis, reconstructed as by Noll et al. (1991)."""
    frequencies = 2 * np.fft.fftfreq(len(image))[:, None]
    cut = 2 * fraction - 1
    spectrum = np.fft.fft(image, axis=0)
    centre = np.abs(frequencies) <= cut
    phase = np.angle(np.fft.ifft(spectrum * centre, axis=0))
    weighted = np.fft.ifft(spectrum * (centre + 2 * (frequencies > cut)), axis=0)
    return np.abs((weighted * np.exp(-1j * phase)).real)


@pytest.mark.parametrize("fraction", [5 / 8, 6 / 8, 7 / 8])
def test_tells_zero_filling_from_other_reconstructions(fraction):
    filling = ZeroFilling(fraction, 0)
    image = edge_phantom(96, 0.2, 1)[0]

    def power(magnitude):
        return one_sided_power(magnitude[..., None], np.ones(3), 2, filling)

    assert power(zero_filled(image, filling)) == pytest.approx(0.25, abs=0.08)
    assert power(homodyne(image, fraction)) == pytest.approx(1, abs=0.3)
    assert not looks_zero_filled(power(zero_filled(image, ZeroFilling(fraction, 1))))
    centre = np.abs(2 * np.fft.fftfreq(96))[:, None] < filling.cut
    assert not looks_zero_filled(power(np.abs(np.fft.ifft(np.fft.fft(image, axis=0) * centre, axis=0))))


def test_oblong_voxels_are_not_taken_for_zero_filling():
    kept = np.r_[:32, -32:0]
    image = np.abs(np.fft.ifft(np.fft.fft(edge_phantom(96, 0.2)[0])[:, kept]))[..., None]
    assert one_sided_power(image, np.array([2, 3, 2]), 2, ZeroFilling(5 / 8, 1)) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("name", "expected"), [("blips", True), ("tilted", False)])
def test_real_scans(data_dir, name, expected):
    b0 = nib.load(min((data_dir / name).rglob("*_dwi.nii.gz"))).dataobj[..., 0]
    assert looks_zero_filled(one_sided_power(b0, np.ones(3), 2, ZeroFilling(0.75, 1))) == expected
