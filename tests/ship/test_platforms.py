"""Boutiques, brainlife and SLURM, each from its own entry to the results."""

import json
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from sr2csd_app import brainlife
from sr2csd_app.cli.parser import build_parser
from tests.datasets import QUICK, angular_error, fod, one, simulate
from tests.ship.engines import ROOT, call

DESCRIPTOR = ROOT / "deploy/boutiques.json"


def write_command(folder, name, text):
    folder.mkdir(exist_ok=True)
    (folder / name).write_text(f"#!/bin/bash\nset -eu\n{text}\n")
    (folder / name).chmod(0o755)


@pytest.fixture
def stand_ins(tmp_path, env):
    """A folder of commands that come first on the path. `singularity` and `apptainer` note their flags in
    `engine.log`, and run the rest on this machine."""
    env["PATH"] = f"{tmp_path / 'bin'}:{env['PATH']}"
    for name in ("singularity", "apptainer"):
        script = f"""echo "$@" >> {shlex.quote(str(tmp_path))}/engine.log
            verb=$1; while [ "$1" != app.sif ]; do shift; done; shift
            if [ "$verb" = run ]; then exec sr2csd-app "$@"; else exec "$@"; fi"""
        write_command(tmp_path / "bin", name, script)
    return tmp_path / "bin"


def test_the_descriptor_is_current_and_valid(tool):
    assert call(sys.executable, ROOT / "deploy/describe.py") == DESCRIPTOR.read_text(), "run `make generated`"
    assert call(tool("bosh"), "validate", DESCRIPTOR).strip() == "OK"


def test_the_parser_takes_every_input_of_the_descriptor(tool, tmp_path):
    examples = {"Flag": True, "Number": 4, "String": "8", "File": "a file"}
    inputs = json.loads(DESCRIPTOR.read_text())["inputs"]
    values = {entry["id"]: entry.get("value-choices", [examples[entry["type"]]])[:1] for entry in inputs}
    invocation = {
        entry["id"]: values[entry["id"]] if entry.get("list") else values[entry["id"]][0] for entry in inputs
    }
    (tmp_path / "all.json").write_text(json.dumps(invocation))
    line = (
        call(tool("bosh"), "exec", "simulate", DESCRIPTOR, "-i", tmp_path / "all.json")
        .strip()
        .splitlines()[-1]
    )
    given = vars(build_parser().parse_args(shlex.split(line)[1:]))
    assert len(given) == len(inputs) and all(given.values())
    assert given["mask"] == Path("a file")


def test_bosh_runs_the_app(tool, env, tmp_path):
    scan = simulate()
    for name in ("sub-01", "sub-02"):
        scan.write(tmp_path / "my data", name)
    invocation = {"InputDataset": "my data", "OutputLocation": "out", "AnalysisLevel": "participant"}
    invocation |= {"SubjectLabel": ["02"], "Methods": ["csd"], "Preproc": ["none"], "Lmax": 6, "Nprocs": 1}
    (tmp_path / "run.json").write_text(json.dumps(invocation))
    call(
        tool("bosh"),
        "exec",
        "launch",
        "--skip-data-collection",
        DESCRIPTOR,
        "run.json",
        cwd=tmp_path,
        env=env,
    )
    assert one(tmp_path / "out", "*param-fod*.nii.gz").name.startswith("sub-02")
    assert fod(tmp_path / "out").shape[3] == 28
    assert angular_error(tmp_path / "out", scan) < 3


@pytest.fixture
def task(tmp_path, monkeypatch):
    """A working directory as brainlife leaves it, with the sample configuration, and the scan in it."""
    scan, folder = simulate().stored_as("LAS"), tmp_path / "task"
    (folder / "input").mkdir(parents=True)
    file = scan.write(tmp_path / "staged")
    for ending, name in ((".nii.gz", "dwi.nii.gz"), (".bval", "dwi.bvals"), (".bvec", "dwi.bvecs")):
        shutil.copy(file(ending), folder / "input" / name)
    shutil.copy(ROOT / "deploy/brainlife-config.json", folder / "config.json")
    monkeypatch.chdir(folder)
    return scan


def configure(**values):
    Path("config.json").write_text(json.dumps(json.loads(Path("config.json").read_text()) | values))


def test_brainlife_s_main_writes_csd_and_peaks(task, env, stand_ins, tmp_path):
    call(ROOT / "main", env=env | {"SR2CSD_IMAGE": "app.sif"})
    assert (
        (tmp_path / "engine.log").read_text().startswith(f"exec --cleanenv --bind {tmp_path} app.sif python")
    )
    image, fibre = nib.load("csd/lmax12.nii.gz"), task.truth.any(-1)
    assert image.shape == (*fibre.shape, 91) and np.allclose(image.affine, task.affine)
    assert np.loadtxt("csd/response.txt")[0] > 0
    peaks = nib.load("peaks/peaks.nii.gz").get_fdata()[fibre][:, :3]
    cosines = np.abs((peaks * task.truth[fibre]).sum(1)) / np.linalg.norm(peaks, axis=1)
    assert np.percentile(cosines, 5) > np.cos(np.radians(5))
    assert "<img" in Path("report/index.html").read_text()
    product = json.loads(Path("product.json").read_text())
    assert (product["model"], product["preprocessing"]) == ("sr2csd", ["denoise"])
    assert [message["type"] for message in product["brainlife"][:2]] == ["success", "info"]
    assert "no mask at input/mask.nii.gz" in product["brainlife"][1]["msg"]
    assert Path("product.json").stat().st_size < 4000

    mask = fibre & (np.indices(fibre.shape)[2] > 2)
    nib.save(nib.Nifti1Image(mask.astype(np.uint8), task.affine), "input/mask.nii.gz")
    about = {
        "id": "dwi",
        "keys": ["dwi"],
        "tags": ["preprocessed"],
        "meta": {"subject": "x", "EchoTime": 0.1},
    }
    configure(method="csd", lmax=6, preproc="", prior=None, _inputs=[about])
    assert brainlife.main() == 0
    assert [path.name for path in Path("csd").glob("lmax*")] == ["lmax6.nii.gz"]
    assert np.array_equal(nib.load("csd/lmax6.nii.gz").get_fdata().any(-1), mask)
    assert json.loads(Path("product.json").read_text())["preprocessing"] == []


def test_brainlife_s_main_names_what_is_wrong(task, env):
    configure(bvecs="input/absent")
    Path("product.json").write_text("{}")
    env.pop("SR2CSD_IMAGE", None)
    done = subprocess.run([ROOT / "main"], env=env, capture_output=True, text=True)
    assert done.returncode == 1
    assert (
        done.stderr == "sr2csd-app: error: config.json: \"bvecs\" must name a file, and is 'input/absent'\n"
    )
    assert not Path("product.json").exists()


SBATCH = """
options=(); while [[ $1 == --* ]]; do options+=("$1"); shift; done
echo "${options[*]}" >> sbatch.log
last=0; [[ ${options[*]} =~ --array=0-([0-9]+) ]] && last=${BASH_REMATCH[1]}
cp "$1" spooled
for task in $(seq 0 "$last"); do
    SLURM_ARRAY_TASK_ID=$task SLURM_CPUS_PER_TASK=1 SLURM_MEM_PER_NODE=4096 ./spooled "${@:2}" >&2
done
echo "$(wc -l < sbatch.log);cluster"
"""


def test_the_slurm_script_runs_each_subject_and_then_the_group(stand_ins, env, tmp_path):
    """A stand-in for sbatch runs each job on the spot."""
    write_command(stand_ins, "sbatch", SBATCH)
    bids, out = tmp_path / "my data", tmp_path / "out"
    for seed, name in enumerate(["sub-01_ses-a", "sub-01_ses-b", "sub-1"]):
        simulate(seed=seed).write(bids, name)
    (bids / "sub-02" / "anat").mkdir(parents=True)
    env |= {"SR2CSD_IMAGE": "app.sif", "SUBJECTS": ""}
    said = call(ROOT / "deploy/slurm.sh", "my data", "out", *QUICK, cwd=tmp_path, env=env)
    assert "array 1 for 2 subject(s) and group job 2" in said
    array, group = (tmp_path / "sbatch.log").read_text().splitlines()
    assert "--array=0-1 " in array and "--dependency=afterok:1 " in group
    runs = (tmp_path / "engine.log").read_text().splitlines()
    assert all(f"--bind {bids}:{bids}:ro" in run and "--nprocs 1 --mem 4096" in run for run in runs)
    labels = [run.split("--participant-label ")[1].split(" --")[0] for run in runs]
    assert labels == ["sub-01", "sub-1", "sub-01 sub-1"]
    assert sorted(path.name for path in out.glob("*.html")) == ["group.html", "sub-01.html", "sub-1.html"]
    assert len((out / "group/reproducibility.tsv").read_text().splitlines()) == 1 + 1


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        (["absent", "out"], "usage"),
        (["bin", "out"], "no subject"),
        (["bids", "bids/out"], "lies in the input"),
        (["bids", "out", "--participant_label", "01"], "SUBJECTS"),
    ],
)
def test_the_slurm_script_submits_nothing_that_cannot_work(words, reason, stand_ins, env, tmp_path):
    write_command(stand_ins, "sbatch", "touch submitted")
    simulate().write(tmp_path / "bids")
    done = subprocess.run(
        [ROOT / "deploy/slurm.sh", *words], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.returncode == 2 and reason in done.stderr
    assert not (tmp_path / "submitted").exists() and not (tmp_path / words[1]).exists()
