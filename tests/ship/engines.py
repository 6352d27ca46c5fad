"""Ways to build the containers and to run a command in them as a locked-down user.

A mirror's settings come from the environment: PIP_INDEX_URL, PIP_CERT and DEBIAN_MIRROR.
"""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[2]
IMAGE = "localhost/sr2csd-app-test"
USER = "1234:1234"


def call(*words, **options):
    """What a command, which must succeed, wrote to standard output."""
    done = subprocess.run([str(word) for word in words], capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{words}\n{done.stdout[-4000:]}\n{done.stderr[-4000:]}"
    return done.stdout


def write_command(folder, name, text):
    folder.mkdir(exist_ok=True)
    (folder / name).write_text(f"#!/bin/bash\nset -eu\n{text}\n")
    (folder / name).chmod(0o755)


def each(flag, values):
    return [word for value in values for word in (flag, value)]


def mirror_secrets(folder):
    """A folder with the files that deploy/install.sh looks for in /run/secrets."""
    (secrets := folder / "secrets").mkdir(exist_ok=True)
    if index := os.environ.get("PIP_INDEX_URL"):
        (secrets / "pip.conf").write_text(f"[global]\nindex-url = {index}\n")
    if certificates := os.environ.get("PIP_CERT"):
        shutil.copy(certificates, secrets / "ca.crt")
    return secrets


def build_flags(folder):
    secrets = [f"id={path.name},src={path}" for path in mirror_secrets(folder).iterdir()]
    return [*each("--secret", secrets), "--build-arg", "TEMPLATES=none", "--tag", IMAGE, ROOT]


def definition(**arguments):
    """The sections of Singularity.def by name, with its build arguments filled in."""
    parts = re.split(r"^%(\w+)\n", (ROOT / "Singularity.def").read_text(), flags=re.MULTILINE)
    sections = dict(zip(["header", *parts[1::2]], parts[::2], strict=True))
    values = dict(line.split("=") for line in sections["arguments"].split()) | arguments
    return {name: re.sub(r"{{ (\w+) }}", lambda key: values[key[1]], text) for name, text in sections.items()}


class Docker:
    @staticmethod
    def is_there():
        return (
            shutil.which("docker") and not subprocess.run(["docker", "info"], capture_output=True).returncode
        )

    def __init__(self, folder):
        call("docker", "build", *build_flags(folder))
        self.config = json.loads(call("docker", "image", "inspect", IMAGE))[0]["Config"]
        self.entry_point = self.config["Entrypoint"]

    def run(self, *command, mounts=()):
        locks = ["--user", USER, "--read-only", "--network", "none", *each("--volume", mounts)]
        return call("docker", "run", "--rm", *locks, "--entrypoint", "env", IMAGE, "-u", "HOME", *command)

    def remove(self):
        call("docker", "image", "rm", IMAGE)


class Buildah:
    """Needs no daemon and no image registry: the base image is made with debootstrap.

    SR2CSD_TEST_BASE may name a folder that debootstrap has filled before.
    """

    @staticmethod
    def is_there():
        return os.geteuid() == 0 and all(map(shutil.which, ["buildah", "debootstrap", "unshare"]))

    def __init__(self, folder):
        self.folder = folder
        self.buildah = ["buildah", "--root", folder / "store", "--runroot", folder / "run"]
        self.container = self.build(self.base())
        # Buildah has no --read-only. Once these are closed, the user can write to no folder of the image.
        self.do(
            "run", "--isolation", "chroot", self.container, "chmod", "755", "/tmp", "/var/tmp", "/run/lock"
        )
        (folder / "shm").mkdir()
        (folder / "shm").chmod(0o1777)

    def do(self, *words):
        return call(*self.buildah, *words).strip()

    def base(self):
        files = Path(os.environ.get("SR2CSD_TEST_BASE") or self.folder / "base")
        if not files.exists():
            call(
                "debootstrap",
                "--variant=minbase",
                "bookworm",
                files,
                *os.environ.get("DEBIAN_MIRROR", "").split(),
            )
        container = self.do("from", "scratch")
        self.do("add", container, files, "/")
        return container

    def build(self, base):
        self.do("commit", "--rm", base, "localhost/base")
        flags = ["--pull-never", "--isolation", "chroot", "--build-arg", "BASE_IMAGE=localhost/base"]
        self.do("bud", *flags, *build_flags(self.folder))
        self.config = json.loads(self.do("inspect", "--type", "image", IMAGE))["OCIv1"]["config"]
        self.entry_point = self.config["Entrypoint"]
        return self.do("from", "--pull-never", IMAGE)

    def run(self, *command, mounts=()):
        volumes = each("--volume", [f"{self.folder / 'shm'}:/dev/shm", *mounts])
        run = [*self.buildah, "run", "--isolation", "chroot", "--user", USER, *volumes, self.container]
        return call("unshare", "--net", *run, "env", "-u", "HOME", *command)

    def remove(self):
        self.do("rm", "--all")
        shutil.rmtree(self.folder)


class Sections(Buildah):
    """Stands in for Apptainer: executes the sections of Singularity.def in the same base."""

    def build(self, base):
        sections = definition(TEMPLATES="none")
        for line in sections["files"].strip().splitlines():
            source, target = line.split()
            self.do("copy", base, ROOT / source, target)
        secrets = f"{mirror_secrets(self.folder)}:/run/secrets:ro"
        for script in (sections["post"], sections["environment"] + sections["test"]):
            self.do("run", "--isolation", "chroot", "--volume", secrets, base, "sh", "-ec", script)
        self.environment = sections["environment"]
        self.entry_point = ["sh", "-c", sections["runscript"], "runscript"]
        return base

    def run(self, *command, mounts=()):
        return super().run("sh", "-c", self.environment + 'exec env "$@"', "sh", *command, mounts=mounts)


class Apptainer:
    entry_point = ("/.singularity.d/runscript",)

    @staticmethod
    def is_there():
        return shutil.which("apptainer")

    def __init__(self, folder):
        self.image = folder / "sr2csd-app.sif"
        call("apptainer", "build", "--build-arg", "TEMPLATES=none", self.image, "Singularity.def", cwd=ROOT)

    def run(self, *command, mounts=()):
        locks = ["--containall", *each("--bind", mounts)]
        return call("apptainer", "exec", *locks, self.image, "env", "-u", "HOME", *command)

    def remove(self):
        self.image.unlink()
