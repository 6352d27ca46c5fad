"""Gradient-echo maps of a known field. The scans are distorted here, by the rule of SDCFlows, in voxels."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from sr2csd_app.core.errors import InputError
from sr2csd_app.preproc.fieldmaps.phase import in_radians
from sr2csd_app.records.runs import list_runs
from tests.datasets import sidecar, simulate, voxels

READOUT = 0.04
ECHOES = {"EchoTime1": 0.00492, "EchoTime2": 0.02}
SDC = ("--preproc", "sdc", "--lmax", 2)
SHAPE = (22, 24, 20)


@pytest.fixture(scope="module")
def head():
    """A ball with a texture, by which a distortion shows."""
    scan = simulate(SHAPE, np.diag([3.0, 3, 3, 1]), (1000,), 12)
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), 1.2)
    dwi = (
        ndimage.gaussian_filter(scan.dwi, (0.7, 0.7, 0.7, 0))
        * np.exp(0.25 * texture / texture.std())[..., None]
    )
    return replace(scan, dwi=dwi.astype(np.float32))


def field_of(scan):
    """In Hz, up to 45 and so beyond a wrap at 33. It is a function of the place in the scanner."""
    points = nib.affines.apply_affine(scan.affine, np.moveaxis(np.indices(scan.dwi.shape[:3]), 0, -1))
    lobes = [np.exp(-((points - centre) ** 2).sum(-1) / 250) for centre in ([22, 42, 30], [42, 26, 26])]
    return 45 * (lobes[0] - lobes[1])


def distorted(scan, direction):
    axis = "ijk".index(direction[0])
    shift = field_of(scan) * READOUT * (-1 if direction.endswith("-") else 1)
    recorded = np.indices(shift.shape, float)
    origin = recorded.copy()
    for _ in range(15):
        origin[axis] = recorded[axis] - ndimage.map_coordinates(shift, origin, order=1, mode="nearest")
    volumes = [
        ndimage.map_coordinates(volume, origin, mode="nearest") for volume in np.moveaxis(scan.dwi, 3, 0)
    ]
    return replace(scan, dwi=np.stack(volumes, -1).clip(0) * np.gradient(origin[axis], axis=axis)[..., None])


def write_image(bids, scan, suffix, values, name="sub-01", **metadata):
    image = nib.Nifti1Image(values.astype(np.float32), scan.affine)
    return scan.write(bids, name, suffix=suffix, image=image, **metadata)


def phase_of(scan, seconds, offset=0.0):
    """Wrapped, with noise in the air."""
    noise = np.random.default_rng(int(1e5 * seconds)).normal(0, 15, (2, *scan.dwi.shape[:3]))
    signal = scan.dwi[..., 0] * np.exp(1j * (2 * np.pi * field_of(scan) * seconds + offset))
    return np.angle(signal * (scan.dwi[..., 0] > 150) + noise[0] + 1j * noise[1])


def write_phasediff(bids, scan, **metadata):
    integers = np.rint(phase_of(scan, ECHOES["EchoTime2"] - ECHOES["EchoTime1"]) / np.pi * 4096)
    write_image(bids, scan, "magnitude1", np.sqrt(scan.dwi[..., 0]))
    write_image(bids, scan, "phasediff", integers, **ECHOES | {"ImageType": ["P", "PHASE"]} | metadata)


def write_scan(bids, scan, direction, stated=None, name="sub-01", **metadata):
    raw = distorted(scan, direction)
    metadata = {"PhaseEncodingDirection": stated or direction, "TotalReadoutTime": READOUT} | metadata
    raw.write(bids, name, **metadata)
    return raw


def error_left(out, raw, scan):
    """The share of the b0's error that remains."""
    truth = scan.dwi[..., 0]
    return np.linalg.norm(voxels(out, "*dwiref") - truth) / np.linalg.norm(raw.dwi[..., 0] - truth)


@pytest.mark.parametrize(
    ("direction", "axes", "map_axes"),
    [
        ("i", "RAS", "LPI"),
        ("i-", "PSL", "RAS"),
        ("j", "LPS", "SAR"),
        ("j-", "LAS", "LAS"),
        ("k", "ASL", "RAS"),
        ("k-", "RIA", "PIL"),
    ],
)
def test_every_phase_encoding_and_order_of_axes(head, bids, out, succeed, direction, axes, map_axes):
    scan = head.stored_as(axes)
    raw = write_scan(bids, scan, direction)
    write_phasediff(bids, head.stored_as(map_axes))
    assert "warning" not in succeed(*SDC)
    assert error_left(out, raw, scan) < 0.25
    inside = scan.truth.any(-1)
    assert np.abs(voxels(out, "*param-fieldmap_dwimap") - field_of(scan))[inside].mean() < 1


@pytest.mark.parametrize(("units", "per_hz"), [("Hz", 1), ("rad/s", 2 * np.pi), ("Tesla", 1 / 42.577e6)])
def test_a_field_in_any_unit(head, bids, out, succeed, units, per_hz):
    raw = write_scan(bids, head, "j-")
    write_image(bids, head, "fieldmap", field_of(head) * per_hz * (head.dwi[..., 0] > 150), Units=units)
    write_image(bids, head, "magnitude", head.dwi[..., 0])
    succeed(*SDC)
    assert error_left(out, raw, head) < 0.25


def test_two_phases_of_a_head_that_lay_elsewhere_correct_two_parts(head, bids, out, succeed, reports):
    raw = write_scan(bids, head, "j", name="sub-01_run-1", MultipartID="a", B0FieldSource="gre")
    write_scan(bids, head, "i-", name="sub-01_run-2", MultipartID="a", B0FieldSource="gre")
    moved = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.05, -0.03, 0.04), [2, -3, 2]) @ head.affine
    elsewhere = replace(head, affine=moved)
    coil = np.linspace(0, 9, SHAPE[0])[:, None, None]
    write_image(bids, elsewhere, "magnitude1", head.dwi[..., 0])
    for echo, seconds in enumerate(ECHOES.values(), 1):
        integers = (phase_of(head, seconds, coil) + np.pi) / (2 * np.pi) * 4095
        write_image(bids, elsewhere, f"phase{echo}", integers, EchoTime=seconds, B0FieldIdentifier="gre")
    succeed(*SDC)
    assert error_left(out, raw, head) < 0.25
    assert len(sidecar(out, "*preproc_dwi")["FieldMapVolumes"]) == 3
    assert "shape of the magnitude image" in (out / "sub-01.html").read_text()
    assert "Jezzard P" in (out / "logs/CITATION.md").read_text()


def test_a_wrong_polarity_is_not_applied(head, bids, out, succeed):
    raw = write_scan(bids, head, "j", stated="j-")
    write_phasediff(bids, head)
    assert "The opposite sign would help" in succeed(*SDC)
    np.testing.assert_allclose(voxels(out, "*preproc_dwi"), raw.dwi, rtol=1e-6)
    assert not list(out.rglob("*param-fieldmap*"))


@pytest.mark.parametrize(
    ("scan_says", "map_says", "cause"),
    [
        (
            {},
            {"EchoTime2": None},
            "sub-01_phasediff.nii.gz is not used as a field map: its sidecar gives no Echo",
        ),
        ({}, {"EchoTime1": 4.92}, "its EchoTime1 is 4.92, and must be in seconds"),
        ({}, {"EchoTime2": ECHOES["EchoTime1"]}, "its two echo times are equal"),
        ({"TotalReadoutTime": None}, {}, "needs the scan's TotalReadoutTime"),
        (
            {},
            {"IntendedFor": "func/sub-01_task-a_bold.nii.gz"},
            "magnitude1.nii.gz: its IntendedFor names only",
        ),
    ],
)
def test_a_map_that_cannot_serve_is_named_with_the_cause(head, bids, succeed, scan_says, map_says, cause):
    head.write(bids, **{"PhaseEncodingDirection": "j", "TotalReadoutTime": READOUT} | scan_says)
    write_phasediff(bids, head, **map_says)
    text = succeed(*SDC, "--dry-run")
    assert cause in text and "steps      none" in text


def test_a_declared_map_comes_before_an_undeclared_epi_image(head, bids, out, succeed):
    write_scan(bids, head, "j")
    opposite = distorted(head.volumes([0]), "j-")
    opposite.write(bids, "sub-01_dir-AP", suffix="epi", PhaseEncodingDirection="j-")
    write_phasediff(bids, head)
    assert "field map  sub-01/fmap/sub-01_dir-AP_epi" in succeed(*SDC, "--dry-run")
    write_phasediff(bids, head, IntendedFor="dwi/sub-01_dwi.nii.gz")
    succeed(*SDC)
    used = [verdict.file for verdict in list_runs(out).runs[0].fieldmap_verdicts if verdict.used]
    assert used == ["sub-01/fmap/sub-01_phasediff.nii.gz", "sub-01/fmap/sub-01_magnitude1.nii.gz"]


def test_the_units_of_phase():
    phase = np.random.default_rng(0).uniform(-np.pi, np.pi, 5000)
    for stored in (phase, 1000 * phase, np.degrees(phase), (phase + np.pi) / np.pi * 2048):
        np.testing.assert_allclose(in_radians(stored, "x"), phase, atol=0.01)
    masked = np.random.default_rng(0).normal(0, 0.3, 5000)
    np.testing.assert_allclose(in_radians(masked / np.pi * 4096, "x"), masked)
    with pytest.raises(InputError, match=r"x\.nii: .*no known unit"):
        in_radians(1e5 * masked, "x.nii")
