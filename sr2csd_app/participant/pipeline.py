"""The work of each stage of a run, from its voxels to its peaks."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..bids.images import read_image, read_masked
from ..bids.masks import read_mask
from ..bids.responses import read_response
from ..bids.series import Series
from ..compare.metrics import spatial_coherence
from ..core.errors import InputError
from ..core.gradients import Gradients
from ..core.peaks import find_peaks
from ..core.response import Response
from ..core.tensor import Tensors, fit_tensor
from ..core.voxels import gather
from ..core.wording import count
from ..execution.console import step
from ..fod.methods import Deconvolution, Fit
from ..fod.normalise import normalise_tissues
from ..fod.responses.estimation import estimate_responses
from ..preproc.mask import mean_volume
from ..preproc.pipeline import Preprocessed, preprocess
from ..preproc.tables.coherence import GradientCheck, check_gradients
from ..records import sidecars
from ..records.store import Record, Store
from . import quality
from .inputs.loading import load, on_first_grid
from .inputs.screening import screen
from .inputs.table_axes import Fix, Tables, fixes_for_all, settle_tables
from .outputs import Grid, Writer
from .plan import RunPlan
from .stages import Model, Stage


@dataclass(frozen=True, eq=False)
class Voxels:
    """The preprocessed scan as the fits see it: a row of `signal` for each voxel of the mask."""

    signal: np.ndarray
    grid: Grid
    gradients: Gradients
    raw: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Corrected:
    """The preprocessed scan, and what was found on the way."""

    scan: Preprocessed
    parts: list[Series]
    """The input, with only the volumes that are in `scan`."""
    bad_voxels: int
    tables: Tables
    check: GradientCheck
    """Of the table of `scan`."""


class Pipeline:
    """Computes and writes stages. What an earlier job finished is read back, exactly, only when needed."""

    def __init__(
        self, plan: RunPlan, store: Store, preproc: Stage, response: Stage, for_fibre_prior: bool
    ) -> None:
        self.plan, self.store, self.preproc, self.response = plan, store, preproc, response
        self._needs_raw = for_fibre_prior and any(s.name == "denoise" and s.run for s in plan.steps)
        self._voxels: Voxels | None = None

    @contextmanager
    def _writing(self, stage: Stage, warnings: list[str], **data: Any) -> Iterator[Writer]:
        with self.store.write(stage.name, stage.fingerprint) as draft:
            draft.data |= {"settings": stage.settings, "warnings": warnings, **data}
            yield Writer(self.plan, draft)

    def _record(self, stage: Stage) -> Record:
        record = self.store.read(stage.name)
        if record is None:
            raise InputError(f"{self.store.record_path(stage.name)}: its files were changed during this job")
        return record

    def _correct(self, seconds: dict[str, float], fixes: Sequence[Fix] = ()) -> Corrected:
        """Read, check and correct the scan. `fixes` of its tables are those that an earlier pass found."""
        plan = self.plan
        with step("read", seconds):
            screened, warnings = screen(plan.parts)
            fieldmaps = [load(series)[0] for series in plan.fieldmaps]
            mask = read_mask(plan.mask, plan.parts[0].header) if plan.mask else None
        used = [part.series for part in screened]
        parts = [part.acquisition for part in screened]
        with step("gradient check", seconds):
            tables = settle_tables(screened, plan.settings.fix_gradients, fixes)
        scan = preprocess(
            parts,
            fieldmaps,
            plan.settings.preproc,
            mask=mask,
            keep_raw=self._needs_raw,
            step=partial(step, seconds=seconds),
            preprocessed=bool(plan.parts[0].preprocessed_by),
        )
        bad = on_first_grid(used, [part.bad for part in screened]) & scan.mask
        if bad.any():
            scan.warnings.append(
                f"{count(bad.sum(), 'voxel')} with NaN, infinite or negative values left out."
            )
        unusable = bad | on_first_grid(used, [part.unmeasured for part in screened])
        if unusable.any():
            scan.raw = None if scan.raw is None else scan.raw[~unusable[scan.mask]]
            scan.mask = scan.mask & ~unusable
        with step("gradient check", seconds):
            check = check_gradients(scan.dwi, scan.gradients, scan.mask, scan.affine)
        if plan.settings.fix_gradients and not tables.fixes and (late := fixes_for_all(parts, check)):
            # Only the corrected scan showed the fault, and directions must be right before they are rotated.
            del scan, parts, screened
            return self._correct(seconds, late)
        scan.warnings = [*warnings, *scan.warnings, *tables.warnings(check)]
        return Corrected(scan, used, int(bad.sum()), tables, check)

    def run_preproc(self) -> None:
        """Correct the scan, check its gradient table, and write it."""
        seconds = dict[str, float]()
        corrected = self._correct(seconds)
        self.plan = plan = replace(self.plan, parts=corrected.parts)
        scan = corrected.scan
        bad_voxels = corrected.bad_voxels
        b0 = mean_volume(scan.dwi, np.flatnonzero(scan.gradients.b0s))
        if not (b0[scan.mask] > 0).any():
            raise InputError("there is no usable signal inside the mask")
        warnings = scan.warnings
        check = corrected.check.summary() | corrected.tables.summary()
        data = {
            "inputs": [part.name for part in plan.parts],
            "preprocessed_by": plan.parts[0].preprocessed_by,
            "steps": [asdict(record) for record in scan.steps],
            "shape": scan.mask.shape,
            "affine": scan.affine,
            "bvals": scan.gradients.bvals,
            "directions": scan.gradients.directions,
            "qc": quality.scan_quality(scan, b0, bad_voxels),
            "gradient_check": check,
            "checks": [asdict(one) for one in scan.checks],
        }
        findings = {"BadVoxels": bad_voxels, "GradientCheck": check, "Seconds": seconds}
        findings["Checks"] = [
            {key.capitalize(): value for key, value in asdict(one).items()} | {"Applied": one.helps}
            for one in scan.checks
        ]
        with step("write scan"), self._writing(self.preproc, warnings, **data) as writer:
            writer.preprocessed(scan, b0, findings | {"Warnings": [*plan.warnings, *warnings]})
        self._keep(scan)

    def _keep(self, scan: Preprocessed) -> None:
        self._voxels = Voxels(
            gather(scan.dwi, scan.mask), Grid(scan.mask, scan.affine), scan.gradients, scan.raw
        )

    @cached_property
    def grid(self) -> Grid:
        """The mask and the affine, at full precision."""
        record = self._record(self.preproc)
        return Grid(
            np.ascontiguousarray(read_image(record.files["mask"])[0] > 0), np.array(record.data["affine"])
        )

    def voxels(self) -> Voxels:
        """The scan. Its `raw` signal, from before denoising, is not stored, so it is computed again."""
        if self._voxels is None and self._needs_raw:
            self._keep(self._correct({}).scan)
        if self._voxels is None:
            record = self._record(self.preproc)
            gradients = Gradients(np.array(record.data["bvals"]), np.array(record.data["directions"]))
            with step("read preprocessed scan"):
                self._voxels = Voxels(
                    read_masked(record.files["dwi"], self.grid.mask), self.grid, gradients, None
                )
        return self._voxels

    @cached_property
    def _tensors(self) -> Tensors:
        voxels = self.voxels()
        with step("tensor"):
            return fit_tensor(voxels.signal, voxels.gradients)

    def run_tensor(self, stage: Stage) -> None:
        """Fit and write the tensor."""
        tensors = self._tensors
        with self._writing(stage, [], qc={"mean_fa": tensors.fa.mean(dtype=float)}) as writer:
            writer.tensors(tensors, self.grid)

    def run_response(self) -> None:
        """Estimate the responses, unless they were given, and write them."""
        plan, seconds = self.plan, dict[str, float]()
        if plan.responses:
            responses, chosen, method, warnings = (
                plan.responses,
                dict[str, np.ndarray](),
                "given",
                list[str](),
            )
        else:
            voxels, tensors = self.voxels(), self._tensors
            with step("response", seconds):
                found = estimate_responses(
                    voxels.signal,
                    self.grid.mask,
                    voxels.gradients,
                    plan.tissues,
                    plan.settings.fod.response,
                    tensors,
                )
            responses, chosen, method, warnings = found.responses, found.voxels, found.method, found.warnings
        qc = quality.response_quality(responses["WM"])
        with self._writing(self.response, warnings, method=method, qc=qc, seconds=seconds) as writer:
            writer.responses(responses, chosen, method, self.grid)

    @cached_property
    def _responses(self) -> dict[str, Response]:
        files = self._record(self.response).files
        return {tissue: read_response(files[f"response_{tissue}"]) for tissue in self.plan.tissues}

    @cached_property
    def _deconvolution(self) -> Deconvolution:
        voxels, grid = self.voxels(), self.grid
        settings = self.plan.settings.fod
        return Deconvolution(
            voxels.signal, grid.mask, grid.affine, voxels.gradients, self._responses, settings, voxels.raw
        )

    def _check(self, model: Model, fit: Fit) -> list[str]:
        if not all(np.isfinite(rows.sum(dtype=float)) for rows in fit.tissues.values()):
            raise InputError(f"{model.name} gave values that are not finite; check the response")
        if not fit.tissues["WM"].any():
            raise InputError(f"{model.name} gave zero in every voxel; check the mask and the response")
        if fit.unconverged_voxels:
            return [f"{model.key}: {count(fit.unconverged_voxels, 'voxel')} did not converge fully."]
        return []

    def run_fit(self, model: Model) -> np.ndarray:
        """Fit and write one method. Returns its WM FODs."""
        plan, grid, deconvolution = self.plan, self.grid, self._deconvolution
        with step(model.key):
            fit = deconvolution.fit(model.method)
        warnings, extra, norm = self._check(model, fit), {}, None
        if plan.settings.normalise:
            with step("normalise"):
                norm = normalise_tissues(fit.tissues, grid.mask)
            field = norm.field.astype(np.float32)[:, None]
            fit = replace(fit, tissues={tissue: rows / field for tissue, rows in fit.tissues.items()})
            extra["Normalisation"] = {"Balance": norm.balance}
        data = _fit_data(model, fit, spatial_coherence(fit.tissues["WM"], grid.mask))
        if fit.calibration:
            extra["Calibration"] = {key.capitalize(): value for key, value in data["calibration"].items()}
        with step(f"write {model.key}"), self._writing(model.fit, warnings, **data) as writer:
            writer.fit(
                model.name,
                model.desc,
                fit,
                self._responses,
                grid,
                Model=sidecars.model(model.method, len(plan.tissues) > 1, fit.parameters),
                TissueModel={"Name": plan.tissue_model, "Tissues": plan.tissues},
                Seconds=self._record(self.response).data["seconds"] | data["seconds"],
                **extra,
            )
            if norm:
                writer.normalisation(model.name, model.desc, norm.field, grid)
        return fit.tissues["WM"]

    def run_peaks(self, model: Model, fods: np.ndarray | None) -> None:
        """Find and write the peaks of `fods`, or of the stored FODs."""
        settings, record, seconds = self.plan.settings.fod.peaks, self._record(model.fit), dict[str, float]()
        fods = read_masked(record.files["WM"], self.grid.mask) if fods is None else fods
        with step(f"{model.key} peaks", seconds):
            peaks = find_peaks(fods, count=settings.count, threshold=settings.threshold)
        seconds = {"peaks": sum(seconds.values())}
        with self._writing(model.peaks, [], qc=quality.peak_quality(peaks), seconds=seconds) as writer:
            writer.peaks(
                model.name,
                model.desc,
                peaks,
                self.grid,
                Model=sidecars.model(model.method, len(self.plan.tissues) > 1, record.data["parameters"]),
                Peaks={"Count": settings.count, "Threshold": settings.threshold},
                Seconds=seconds,
            )


def _fit_data(model: Model, fit: Fit, coherence: float) -> dict[str, Any]:
    return {
        "model": model.name,
        "method": model.method,
        "prior": fit.parameters.get("prior"),
        "lmax": fit.lmax,
        "tissues": list(fit.tissues),
        "parameters": fit.parameters,
        "calibration": fit.calibration and asdict(fit.calibration),
        "fallback_voxels": fit.fallback_voxels,
        "qc": {"coherence": coherence, "strength": fit.parameters.get("strength")},
        "seconds": {name: round(value, 3) for name, value in fit.seconds.items()},
    }
