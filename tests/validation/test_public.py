"""DIPY's home is filled with small stand-ins, which it fetches from a folder: nothing uses the network."""

import csv
import hashlib
import shutil
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from dipy.data import fetch_disco1_dataset, fetch_sherbrooke_3shell, fetcher

from sr2csd_app.core.gradients import image_axes, unit
from sr2csd_app.validation.cli import main
from sr2csd_app.validation.connectivity import disco_files, tube_network
from sr2csd_app.validation.geometry import Geometry, straight_bundle
from sr2csd_app.validation.phantom import add_noise, scheme, simulate, voxelise
from sr2csd_app.validation.public import DISCO_SNRS, DISCO_TABLE

GRADIENTS = scheme((3000,), 40)
ENDS = 13 * unit(np.array([[1, 0.4, 0.2], [-0.3, 1, 0.4], [0.2, -0.5, 1]]))
GEOMETRY = Geometry(
    tuple(straight_bundle(-e, e, r) for e, r in zip(ENDS, (4.5, 3.5, 3), strict=True)), (), 13
)


def stand_in(folder, images, table, signs):
    affine = nib.affines.from_matvec(np.diag(signs) * 2.0, -13.0 * np.array(signs))
    phantom = voxelise(GEOMETRY, (14,) * 3, affine)
    dwi = add_noise(simulate(phantom, GRADIENTS), 50, np.random.default_rng(0))
    folder.mkdir(parents=True)
    for name in images:
        nib.save(nib.Nifti1Image(dwi, affine), folder / name)
    np.savetxt(folder / table[0], GRADIENTS.bvals[None])
    np.savetxt(folder / table[1], (GRADIENTS.directions @ image_axes(affine)).T)
    return phantom


@pytest.fixture
def home(tmp_path, monkeypatch):
    home = tmp_path / "dipy"
    monkeypatch.setattr(fetcher, "dipy_home", home)
    stand_in(home / "sherbrooke_3shell", ["HARDI193.nii.gz"], ["HARDI193.bval", "HARDI193.bvec"], [-1, 1, 1])
    folder = home / "disco/disco_1"
    noisy = [f"highRes_DiSCo1_DWI_RicianNoise-snr{snr}.nii.gz" for snr in DISCO_SNRS]
    phantom = stand_in(folder, noisy, DISCO_TABLE, [1, 1, 1])
    network = tube_network(GEOMETRY, phantom)
    for name, values in (("mask", network.mask), ("ROIs", network.regions)):
        nib.save(
            nib.Nifti1Image(values.astype(float), phantom.affine), folder / f"highRes_DiSCo1_{name}.nii.gz"
        )
    np.savetxt(folder / "DiSCo1_Connectivity_Matrix_Cross-Sectional_Area.txt", network.truth)
    mirror = shutil.copytree(home, tmp_path / "mirror")
    for name, place in (("sherbrooke_3shell", "sherbrooke_3shell"), ("disco1_dataset", "disco/disco_1")):
        files = sorted(path.name for path in (mirror / place).iterdir())
        sums = [hashlib.md5((mirror / place / file).read_bytes()).hexdigest() for file in files]
        fetch = fetcher._make_fetcher(
            name, home / place, f"{(mirror / place).as_uri()}/", files, files, md5_list=sums
        )
        monkeypatch.setattr(fetcher, f"fetch_{name}", fetch)
    monkeypatch.setattr(fetcher, "time", SimpleNamespace(sleep=lambda _: None))
    return home


@pytest.mark.parametrize(("name", "count"), [("sherbrooke", 1), ("disco", 5)])
def test_mrtrix_reads_the_right_directions_from_the_dataset(home, tmp_path, mrtrix, name, count):
    assert main(["fetch", name, str(tmp_path / "bids")]) == 0
    images = sorted(tmp_path.glob("bids/sub-01/dwi/*_dwi.nii.gz"))
    assert len(images) == count and (tmp_path / "bids/dataset_description.json").exists()
    table = [str(images[0]).replace(".nii.gz", ending) for ending in (".bvec", ".bval")]
    read = np.loadtxt(mrtrix("mrinfo", images[0], "-fslgrad", *table, "-dwgrad").splitlines())
    assert np.allclose(read[:, :3], GRADIENTS.directions, atol=1e-4)


def test_the_files_are_those_that_dipy_fetches(home, monkeypatch):
    listed = {}
    monkeypatch.setattr(fetcher, "fetch_data", lambda files, folder, **_: listed.update({folder.name: files}))
    fetch_sherbrooke_3shell()
    fetch_disco1_dataset(include_optional=True)
    for folder in (home / "sherbrooke_3shell", home / "disco/disco_1"):
        assert {path.name for path in folder.iterdir()} <= set(listed[folder.name])
    assert "highRes_DiSCo1_DWI.nii.gz" in listed["disco_1"]


def flip_the_cached_table(home):
    table = home / "sherbrooke_3shell/HARDI193.bvec"
    np.savetxt(table, np.loadtxt(table) * [[-1], [1], [1]])


def test_the_flipped_table_of_an_older_cache_is_replaced(home, tmp_path):
    flip_the_cached_table(home)
    assert main(["fetch", "sherbrooke", str(tmp_path / "bids")]) == 0
    written = np.loadtxt(tmp_path / "bids/sub-01/dwi/sub-01_dwi.bvec").T
    assert np.allclose(written, GRADIENTS.directions * [-1, 1, 1], atol=1e-6)  # The image is stored as LAS.


def test_an_old_or_damaged_file_that_cannot_be_fetched_leaves_no_dataset(home, tmp_path, capsys):
    shutil.rmtree(tmp_path / "mirror")
    flip_the_cached_table(home)
    (home / "disco/disco_1/highRes_DiSCo1_DWI_RicianNoise-snr30.nii.gz").write_bytes(b"half")
    for name, cause in (("sherbrooke", "HARDI193.bvec"), ("disco", "snr30")):
        assert main(["fetch", name, str(tmp_path / "bids")]) == 1
        (message,) = [line for line in capsys.readouterr().err.splitlines() if "out of date" in line]
        assert cause in message
        assert not list(tmp_path.glob("bids/*"))


@pytest.mark.parametrize("noise_free", [False, True])
def test_connectivity_runs_on_discos_files(home, tmp_path, noise_free):
    folder = home / "disco/disco_1"
    if noise_free:
        shutil.copy(disco_files(folder, 50)[0], folder / "highRes_DiSCo1_DWI.nii.gz")
    options = "--acquisition single-shell --data raw --snr 50 --draws 2 --seeds 200 --nprocs 1"
    assert main(["connectivity", str(tmp_path / "out"), "--disco", str(folder), *options.split()]) == 0
    rows = list(csv.DictReader((tmp_path / "out/connectivity.tsv").read_text().splitlines(), delimiter="\t"))
    assert len(rows) == (8 if noise_free else 4)
    assert min(float(row["r"]) for row in rows) > 0.9
    assert min(float(row["valid"]) for row in rows) > 0.4


def test_missing_disco_files_are_named(tmp_path, capsys):
    assert main(["connectivity", str(tmp_path / "out"), "--disco", str(tmp_path)]) == 1
    assert "lacks highRes_DiSCo1_DWI_RicianNoise-snr10.nii.gz" in capsys.readouterr().err
