"""Tiny BIDS datasets whose fibre directions are known, and ways to run the app on them.

Nothing here uses the app's conventions: `.bvec` files follow the BIDS text, and nibabel reads the results.
"""

import contextlib
import io
import json
import multiprocessing
from dataclasses import dataclass, replace

import nibabel as nib
import numpy as np
from scipy import ndimage

from sr2csd_app.cli import main

FIBRES = np.array([[6, 2, 3], [-2, 6, 3]]) / 7
"""In scanner axes. No flip or swap of axes leaves either in place."""
QUICK = ("--methods", "csd", "--preproc", "none")


def spiral(count, turn=0.0):
    z = (np.arange(count) + 0.5) / count
    angle = np.arange(count) * np.pi * (3 - np.sqrt(5)) + turn
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])


@dataclass
class Scan:
    """`directions` (n, 3) and `truth` (x, y, z, 3), zero where there is no fibre, are in scanner axes."""

    dwi: np.ndarray
    affine: np.ndarray
    bvals: np.ndarray
    directions: np.ndarray
    truth: np.ndarray

    @property
    def along_image_axes(self):
        axes = self.affine[:3, :3] / np.linalg.norm(self.affine[:3, :3], axis=0)
        return self.directions @ axes

    @property
    def bvecs(self):
        return self.along_image_axes * [-np.sign(np.linalg.det(self.affine)), 1, 1]

    def volumes(self, index):
        return replace(
            self, dwi=self.dwi[..., index], bvals=self.bvals[index], directions=self.directions[index]
        )

    def distorted(self, sign):
        """Stretched along the second axis by up to half a voxel, for the phase encoding `j` or `j-`."""
        places = np.indices(self.dwi.shape, float)
        stretch = 1 + sign / self.dwi.shape[1]
        middle = (self.dwi.shape[1] - 1) / 2
        places[1] = middle + (places[1] - middle) / stretch
        return replace(self, dwi=ndimage.map_coordinates(self.dwi, places, mode="nearest").clip(0) / stretch)

    def stored_as(self, axes):
        """The same scan with its voxels in another order, such as "LPS"."""
        change = nib.orientations.ornt_transform(
            nib.io_orientation(self.affine), nib.orientations.axcodes2ornt(axes)
        )
        dwi, truth = (nib.apply_orientation(image, change) for image in (self.dwi, self.truth))
        return replace(
            self,
            dwi=dwi,
            truth=truth,
            affine=self.affine @ nib.orientations.inv_ornt_aff(change, self.dwi.shape),
        )

    def write(self, root, name="sub-01", *, image=None, extension=".nii.gz", suffix="dwi", **metadata):
        """Add the scan to the dataset at `root`, and return a function from an extension to its file."""
        levels = [word for word in name.split("_") if word.startswith(("sub-", "ses-"))]
        folder = root.joinpath(*levels, "fmap" if suffix == "epi" else "dwi")
        folder.mkdir(parents=True, exist_ok=True)
        if not (root / "dataset_description.json").exists():
            (root / "dataset_description.json").write_text('{"Name": "Tiny", "BIDSVersion": "1.10.0"}')

        def file(ending):
            return folder / f"{name}_{suffix}{ending}"

        nib.save(image or nib.Nifti1Image(self.dwi, self.affine), file(extension))
        if suffix == "dwi":
            np.savetxt(file(".bval"), self.bvals[None], fmt="%.10g")
            np.savetxt(file(".bvec"), self.bvecs.T, fmt="%.8f")
        if metadata:
            file(".json").write_text(json.dumps(metadata))
        return file


def simulate(shape=(12, 11, 10), affine=None, shells=(2000,), directions=30, b0s=1, axial=1.7e-3, seed=0):
    """A ball at SNR 50: two bundles, side by side, between a cap of grey matter and one of fluid."""
    affine = np.diag([2.0, 2, 2, 1]) if affine is None else affine
    bvals = np.repeat([0.0, *shells], [b0s] + [directions] * len(shells))
    vectors = np.vstack([np.zeros((b0s, 3)), *(spiral(directions, turn) for turn in range(len(shells)))])
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
    inside = x**2 + y**2 + z**2 < 0.85
    fluid, grey = inside & (y > 0.5), inside & (y < -0.5)
    truth = FIBRES[(x > 0).astype(int)] * (inside & ~fluid & ~grey)[..., None]
    signal = 1000 * np.exp(-bvals * (0.3e-3 + (axial - 0.3e-3) * (truth @ vectors.T) ** 2))
    signal[fluid], signal[grey], signal[~inside] = (
        1800 * np.exp(-bvals * 3e-3),
        1200 * np.exp(-bvals * 8e-4),
        0,
    )
    noise = np.random.default_rng(seed).normal(0, 20, (2, *signal.shape))
    return Scan(np.hypot(signal + noise[0], noise[1]).astype(np.float32), affine, bvals, vectors, truth)


@dataclass
class Result:
    code: int
    text: str


def run_app(bids_dir, output_dir, *flags, level="participant"):
    """Run the app in this process, by default on one thread, and keep all that it prints."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        try:
            code = main([str(bids_dir), str(output_dir), level, "--nprocs", "1", *map(str, flags)])
        except SystemExit as stop:
            code = stop.code
    assert "Traceback" not in printed.getvalue()
    return Result(code, printed.getvalue())


def one(output_dir, pattern):
    """The only file in a `dwi` folder whose name matches."""
    (path,) = output_dir.glob(f"sub-*/**/dwi/{pattern}")
    return path


def voxels(output_dir, pattern):
    return nib.load(one(output_dir, pattern + ".nii.gz")).get_fdata()


def sidecar(output_dir, pattern):
    return json.loads(one(output_dir, pattern + ".json").read_text())


def fod(output_dir, model="csd", source=""):
    return voxels(output_dir, f"{source}*_model-{model}_param-fod_label-WM_dwimap")


def angular_error(output_dir, scan, pattern="*model-csd_param-peaks_dwimap"):
    """The 95th percentile, in degrees, of the angle between the first peak and the true fibre."""
    fibre = scan.truth.any(-1)
    peaks = voxels(output_dir, pattern)[fibre][:, :3]
    cosines = np.abs((peaks * scan.truth[fibre]).sum(1)) / np.linalg.norm(peaks, axis=1).clip(1e-20)
    return np.degrees(np.arccos(np.percentile(cosines, 5).clip(0, 1)))


def results(output_dir):
    """The bytes of every image, table and response, by name. Sidecars are left out: they hold run times."""
    files = (path for path in output_dir.glob("sub-*/**/dwi/*") if path.suffix != ".json")
    return {path.name: path.read_bytes() for path in files}


def start_app(bids_dir, output_dir, *flags, prepare=None):
    """Start the app in a copy of this process, which has loaded it already, after calling `prepare` there."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def run():
        if prepare:
            prepare()
        sender.send(run_app(bids_dir, output_dir, *flags))

    process = context.Process(target=run)
    process.start()
    sender.close()

    def wait():
        """The result; its code is minus the signal if one ended the process."""
        try:
            return receiver.recv()
        except EOFError:
            process.join()
            return Result(process.exitcode, "")
        finally:
            process.join()

    return wait
