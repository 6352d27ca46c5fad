"""The files of each stage: their names, their content and their sidecars."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..bids.files import write_arrays, write_json, write_text, write_tsv
from ..bids.images import write_image, write_masked
from ..bids.names import join_entities, join_words
from ..bids.responses import format_response
from ..bids.series import Series
from ..bids.tables import format_bvals, format_bvecs
from ..core.response import Response
from ..core.tensor import Tensors
from ..fod.methods import Fit
from ..preproc.metadata import KEYS
from ..preproc.result import CONFOUNDS, Preprocessed
from ..records import sidecars
from ..records.store import Draft
from .plan import RunPlan

_MAPS = {
    "noise": ("mppca", "Standard deviation of the noise, before denoising", {}),
    "bias": ("bias", "The smooth field that every volume was divided by", {}),
    "fieldmap": ("sdc", "The off-resonance field that was corrected for", {"Units": "Hz"}),
}
_TISSUE_CODES = {"WM": 1, "GM": 2, "CSF": 3}


@dataclass(frozen=True, eq=False)
class Grid:
    """Where rows of voxels belong."""

    mask: np.ndarray
    affine: np.ndarray


@dataclass(frozen=True)
class Writer:
    """Writes the files of one run into the draft of a stage."""

    plan: RunPlan
    draft: Draft

    def _stem(self, suffix: str, desc: str = "", **entities: str) -> str:
        named = join_entities({**entities, "desc": join_words(desc, self.plan.variant)})
        return "dwi/" + "_".join(filter(None, [self.plan.source, named, suffix]))

    def _uri(self, stem: str) -> str:
        return f"bids::{self.plan.folder.as_posix()}/{stem}.nii.gz"

    @property
    def _raw_sources(self) -> list[str]:
        return [f"bids:raw:{series.name}" for series in (*self.plan.parts, *self.plan.fieldmaps)]

    @property
    def _fit_sources(self) -> list[str]:
        return [self._uri(self._stem("dwi", "preproc")), self._uri(self._stem("mask", "brain"))]

    def _sidecar(self, role: str, stem: str, content: Mapping[str, Any], sources: list[str]) -> None:
        write_json(self.draft.path(f"{role}_json", f"{stem}.json"), sidecars.sidecar(content, sources))

    def _image(self, role: str, stem: str, data: np.ndarray, affine: np.ndarray, **content: Any) -> None:
        write_image(self.draft.path(role, f"{stem}.nii.gz"), data, affine)
        self._sidecar(role, stem, content, self._raw_sources)

    def _rows(self, role: str, stem: str, rows: np.ndarray, grid: Grid, **content: Any) -> None:
        write_masked(self.draft.path(role, f"{stem}.nii.gz"), rows, grid.mask, grid.affine)
        sources = content.pop("Sources", [])
        self._sidecar(role, stem, content, sources + self._fit_sources + self._raw_sources)

    def preprocessed(self, scan: Preprocessed, b0: np.ndarray, findings: Mapping[str, Any]) -> None:
        """The corrected scan with its table and mask, and the evidence of the steps."""
        plan, draft, stem = self.plan, self.draft, self._stem("dwi", "preproc")
        self._image(
            "dwi",
            stem,
            scan.dwi,
            scan.affine,
            **_shared([part.acquisition for part in plan.parts]),
            Description="The diffusion series that was fitted",
            SkullStripped=False,
            InputVolumes=_volumes_of(plan.parts),
            FieldMapVolumes=_volumes_of(plan.fieldmaps),
            Preprocessing=[{k.capitalize(): v for k, v in asdict(step).items()} for step in scan.steps],
            **findings,
        )
        write_text(draft.path("bval", f"{stem}.bval"), format_bvals(scan.gradients))
        write_text(draft.path("bvec", f"{stem}.bvec"), format_bvecs(scan.gradients, scan.affine))
        origin = f"the positive voxels of {plan.mask.name}" if plan.mask else "estimated from the scan"
        about = f"The voxels that were fitted: {origin}, without bad voxels"
        self._image(
            "mask", self._stem("mask", "brain"), scan.mask, scan.affine, Type="Brain", Description=about
        )
        self._image("dwiref", self._stem("dwiref"), b0, scan.affine, Description="Mean of the corrected b0s")
        for name, image in scan.maps.items():
            model, about, extra = _MAPS.get(name, (name, name, {}))
            self._image(
                name,
                self._stem("dwimap", model=model, param=name),
                image,
                scan.affine,
                Description=about,
                **extra,
            )
        if scan.confounds:
            self._confounds(scan.confounds)
        pictures = self._stem("pictures").replace("dwi/", "records/")
        write_arrays(draft.path("pictures", f"{pictures}.npz"), scan.pictures)

    def _confounds(self, columns: Mapping[str, np.ndarray]) -> None:
        stem = self._stem("timeseries", "confounds")
        rows = (dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True))
        write_tsv(self.draft.path("confounds", f"{stem}.tsv"), rows)
        self._sidecar("confounds", stem, {name: CONFOUNDS[name] for name in columns}, self._raw_sources)

    def tensors(self, tensors: Tensors, grid: Grid) -> None:
        """FA, MD and the main direction."""
        model = {
            "Description": "Diffusion tensor, by weighted least squares",
            "Parameters": {"FitMethod": "wls"},
        }
        encoding = sidecars.vector_encoding("unit3vector")
        for name, rows, content in (
            ("fa", tensors.fa, {"Description": "Fractional anisotropy"}),
            ("md", tensors.md, {"Description": "Mean diffusivity", "Units": "mm^2/s"}),
            (
                "direction",
                tensors.direction,
                {"Description": "First eigenvector", "OrientationEncoding": encoding},
            ),
        ):
            self._rows(
                name, self._stem("dwimap", model="tensor", param=name), rows, grid, Model=model, **content
            )

    def responses(
        self, responses: Mapping[str, Response], voxels: Mapping[str, np.ndarray], method: str, grid: Grid
    ) -> None:
        """The responses that all methods share, and the voxels that they came from."""
        model, codes = self.plan.tissue_model, np.zeros(grid.mask.shape, np.uint8)
        for tissue, response in responses.items():
            stem = self._stem("response", model=model, label=tissue).replace("dwi/", "records/")
            write_text(self.draft.path(f"response_{tissue}", f"{stem}.txt"), format_response(response))
        for tissue, chosen in voxels.items():
            codes[chosen] = _TISSUE_CODES[tissue]
        stem = self._stem("dwimap", model=model, param="responsevoxels")
        about = "The voxels that the responses were estimated from: 1 WM, 2 GM, 3 CSF"
        self._rows("response_voxels", stem, codes[grid.mask], grid, Description=about, Selection=method)

    def fit(
        self, model: str, desc: str, fit: Fit, responses: Mapping[str, Response], grid: Grid, **content: Any
    ) -> None:
        """An image, a sidecar and a response file per tissue."""
        for tissue, rows in fit.tissues.items():
            stem = self._stem("dwimap", desc, model=model, param="fod", label=tissue)
            write_text(
                self.draft.path(f"{tissue}_response", f"{stem}.txt"), format_response(responses[tissue])
            )
            self._rows(
                tissue,
                stem,
                rows,
                grid,
                **content,
                NonNegativity=fit.non_negativity,
                OrientationEncoding=sidecars.harmonics_encoding(fit.lmax if tissue == "WM" else 0),
                ResponseFunction=sidecars.response_function(responses[tissue]),
                FallbackVoxels=fit.fallback_voxels,
                UnconvergedVoxels=fit.unconverged_voxels,
            )

    def normalisation(self, model: str, desc: str, field: np.ndarray, grid: Grid) -> None:
        """The field of `--normalise`."""
        stem = self._stem("dwimap", desc, model=model, param="normalisation")
        self._rows(
            "normalisation", stem, field, grid, Description="The field that all tissues were divided by"
        )

    def peaks(self, model: str, desc: str, peaks: np.ndarray, grid: Grid, **content: Any) -> None:
        """The peaks (V, n, 3) of a fit."""
        self._rows(
            "peaks",
            self._stem("dwimap", desc, model=model, param="peaks"),
            peaks,
            grid,
            Description="Maxima of the WM FOD: xyz triplets scaled by amplitude, strongest first",
            **content,
            OrientationEncoding=sidecars.vector_encoding(),
            Sources=[self._uri(self._stem("dwimap", desc, model=model, param="fod", label="WM"))],
        )


def _volumes_of(every: list[Series]) -> list[dict[str, object]]:
    return [{"Source": f"bids:raw:{series.name}", "Volumes": series.table.volumes} for series in every]


def _shared(entries: list[dict[str, Any]]) -> dict[str, Any]:
    """The usable sidecar values that all parts state. What was inferred from a name is not among them."""
    stated = {key: value for key, value in entries[0].items() if key in KEYS}
    return {key: value for key, value in stated.items() if all(e.get(key) == value for e in entries)}
