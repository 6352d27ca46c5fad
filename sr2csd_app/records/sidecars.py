"""What the JSON files of the output say, after the BEP016 draft as QSIRecon applies it."""

from collections.abc import Iterable, Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from .._version import __version__
from ..bids.files import discard_partial, locked, write_json, write_text
from ..bids.text import read_json
from ..core.errors import InputError
from ..core.response import Response
from .store import FORMAT_VERSION, read_versioned

NAME = "sr2csd-app"
_PAPER = "https://arxiv.org/abs/2408.12921"
_MODELS = {
    "csd": ("Constrained spherical deconvolution (CSD)", "https://doi.org/10.1016/j.neuroimage.2007.02.016"),
    "supercsd": ("Super-resolved CSD (Super-CSD)", "https://doi.org/10.1016/j.neuroimage.2007.02.016"),
    "sr2csd": ("Spatially regularised super-resolved CSD (SR²-CSD)", _PAPER),
}
_MULTI_TISSUE = "https://doi.org/10.1016/j.neuroimage.2014.07.061"
_UNKNOWN_TO_BIDS = (
    "*.html",
    "/logs",
    "/group",
    "/layout_config.json",
    "records",
    "*_dwimap.*",
    "*_dwiref.*",
    "*_timeseries.*",
    "*_dwi.bval",  # The schema allows desc- on a diffusion image, but not yet on its table.
    "*_dwi.bvec",
)
_PYBIDS_CONFIG = {"name": NAME, "entities": [{"name": "param", "pattern": "_param-([a-zA-Z0-9]+)(?=[^/]*$)"}]}
"""pybids loads this from a dataset's `layout_config.json`, and would otherwise drop the `param` entity."""


@cache
def _versions() -> dict[str, str]:
    libraries = ("numpy", "scipy", "numba", "nibabel", "osqp")
    return {NAME: __version__} | {name: metadata.version(name) for name in libraries}


def sidecar(content: Mapping[str, Any], sources: Iterable[str]) -> dict[str, Any]:
    """`content` with what every sidecar has. `sources` are BIDS URIs."""
    return {**content, "Sources": list(sources), "Versions": _versions(), "FormatVersion": FORMAT_VERSION}


def model(method: str, multi_tissue: bool, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The `Model` entry of a fit."""
    description, url = _MODELS[method]
    return {
        "Description": description + (", multi-shell multi-tissue" if multi_tissue else ", single-shell"),
        "URL": _MULTI_TISSUE if multi_tissue and url != _PAPER else url,
        "Parameters": parameters,
    }


def harmonics_encoding(lmax: int) -> dict[str, Any]:
    """The `OrientationEncoding` of an FOD."""
    basis = {"SphericalHarmonicBasis": "mrtrix3", "SphericalHarmonicDegree": lmax}
    return {"Type": "sh", "EncodingAxis": 3, "Reference": "xyz", **basis, "FillValue": 0}


def vector_encoding(kind: str = "3vector") -> dict[str, Any]:
    """The `OrientationEncoding` of xyz triplets."""
    return {"Type": kind, "EncodingAxis": 3, "Reference": "xyz", "FillValue": 0}


def response_function(response: Response) -> dict[str, Any]:
    """The `ResponseFunction` entry: a row of zonal coefficients per shell."""
    return {"Type": "zsh", "Coefficients": response.coefficients, "Shells": response.bvals}


def check_output(output_dir: Path) -> None:
    """Refuse a folder that holds another dataset, or ours in a later format."""
    path = output_dir / "dataset_description.json"
    if not path.is_file() or read_versioned(path):
        return
    if NAME not in str(read_json(path).get("GeneratedBy")):
        raise InputError(f"{output_dir}: holds a dataset that {NAME} did not write; choose another folder")


def describe_dataset(output_dir: Path, bids_dir: Path) -> None:
    """Write the files that make `output_dir` a BIDS derivative, keeping what a user has added to them."""
    description, ignore = output_dir / "dataset_description.json", output_dir / ".bidsignore"
    with locked(output_dir, "dataset"):
        for path in (description, ignore, output_dir / "layout_config.json"):
            discard_partial(path)
        content = {"Name": "Fibre orientation distributions"} | (read_versioned(description) or {})
        ours = {
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": NAME, "Version": __version__}],
            "SourceDatasets": [{"URL": bids_dir.as_uri()}],
            "DatasetLinks": {"raw": bids_dir.as_uri()},
            "HowToAcknowledge": "Cite Taskin et al., NeuroImage 2026, 121656; see logs/CITATION.md.",
            "FormatVersion": FORMAT_VERSION,
        }
        write_json(description, content | ours)
        write_json(output_dir / "layout_config.json", _PYBIDS_CONFIG)
        lines = ignore.read_text(errors="replace").splitlines() if ignore.is_file() else []
        write_text(ignore, "".join(f"{line}\n" for line in dict.fromkeys([*lines, *_UNKNOWN_TO_BIDS])))
