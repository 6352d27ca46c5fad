"""What can be checked of the containers, the workflows and the citation without building an image."""

import http.server
import json
import re
import shlex
import subprocess
import sys
import threading
import tomllib
from functools import partial

import nibabel as nib
import numpy as np
import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from sr2csd_app import __version__
from tests.ship.engines import ROOT, call, definition

DOCKERFILE = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")
TEMPLATE = "MNI152NLin2009cAsym"
STAND_IN = """
import shutil, socket
resolve = socket.getaddrinfo
def only_loopback(host, *args, **kwargs):
    assert host == "127.0.0.1", host
    return resolve(host, *args, **kwargs)
socket.getaddrinfo = only_loopback
import templateflow.conf
templateflow.conf._cache.config.s3_root = "http://127.0.0.1:{port}"
for folder in templateflow.conf.TF_HOME.glob("tpl-*/"):  # Indexing them all takes long.
    if folder.name != "tpl-{template}":
        shutil.rmtree(folder)
"""


def docker_values(instruction):
    lines = re.findall(rf"^{instruction} (.*)", DOCKERFILE, re.MULTILINE)
    return dict(word.split("=", 1) for line in lines for word in shlex.split(line))


def test_the_lock_file_meets_the_project_s_requirements():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    lines = (ROOT / "deploy/requirements.txt").read_text().replace("\\\n", "").splitlines()
    pins = [re.fullmatch(r"(\S+)==(\S+)( +--hash=sha256:\w{64})+", line) for line in lines if line[0] != "#"]
    assert all(pins)
    locked = {pin[1]: pin[2] for pin in pins}
    wanted = project["project"]["dependencies"] + project["project"]["optional-dependencies"]["dask"]
    for requirement in map(Requirement, wanted + project["build-system"]["requires"]):
        assert locked[canonicalize_name(requirement.name)] in requirement.specifier


def test_both_containers_follow_one_recipe():
    sections = definition()
    steps = [
        re.findall(r"install\.sh (system|dependencies|app|templates)", t)
        for t in (DOCKERFILE, sections["post"])
    ]
    assert steps == [["system", "dependencies", "app", "templates"]] * 2
    assert dict(line.split("=") for line in sections["arguments"].split()) == docker_values("ARG")
    assert dict(re.findall(r"export (\w+)=(.*)", sections["environment"])) == docker_values("ENV")
    assert dict(re.findall(r"(\S+) (.*)", sections["labels"].strip())) == docker_values("LABEL")
    allowed = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert sections["files"].split() == [word for name in allowed for word in (name, f"/opt/src/{name}")]


def test_every_file_names_this_version():
    assert docker_values("LABEL")["org.opencontainers.image.version"] == __version__
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == __version__
    assert json.loads((ROOT / "deploy/boutiques.json").read_text())["tool-version"] == __version__


def test_workflows_and_scripts_pass_their_linters(tool, env):
    call(tool("shellcheck"), ROOT / "main", *ROOT.glob("deploy/*.sh"))
    call(tool("actionlint"), *ROOT.glob(".github/workflows/*.yml"), cwd=ROOT, env=env)


@pytest.fixture
def fetch(tmp_path, env):
    """Runs the step that fetches templates, against a server of `served` on the loopback interface."""
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        (tmp_path / "sitecustomize.py").write_text(
            STAND_IN.format(port=server.server_port, template=TEMPLATE)
        )
        (tmp_path / "bin").mkdir()
        (tmp_path / "bin/python").write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} "$@"\n')
        (tmp_path / "bin/python").chmod(0o755)
        env |= {"SR2CSD_PREFIX": str(tmp_path), "PYTHONPATH": f"{tmp_path}:{ROOT}", "no_proxy": "*"}
        command = ["sh", ROOT / "deploy/install.sh", "templates", TEMPLATE]
        yield lambda: subprocess.run(command, env=env, capture_output=True, text=True)
        server.shutdown()


def test_templates_are_fetched_or_the_build_stops(fetch, tmp_path):
    done = fetch()
    assert done.returncode == 1
    assert "TEMPLATES=none" in done.stderr and "Traceback" not in done.stderr
    names = [f"tpl-{TEMPLATE}/tpl-{TEMPLATE}_res-02_label-{label}_probseg.nii.gz" for label in ("GM", "WM")]
    for seed, name in enumerate(names):
        (tmp_path / "served" / name).parent.mkdir(parents=True, exist_ok=True)
        values = np.random.default_rng(seed).random((8, 8, 8), np.float32)
        nib.save(nib.Nifti1Image(values, np.diag([20, 20, 20, 1])), tmp_path / "served" / name)
    done = fetch()
    assert done.returncode == 0, done.stderr
    for name in names:
        assert (tmp_path / "templateflow" / name).read_bytes() == (tmp_path / "served" / name).read_bytes()
    assert sum(path.stat().st_size > 0 for path in tmp_path.glob("templateflow/*/*.nii.gz")) == 2
