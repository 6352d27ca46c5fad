"""The order of the preprocessing steps.

Denoising and Gibbs removal need the voxels as they were acquired, so they come first, part by part. Motion
and the susceptibility field are then estimated, and applied in one interpolation that also joins the parts.
The bias field is estimated last, from the joined scan. Each step is applied only if it passes its check.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

import numpy as np

from ..core.errors import InputError
from ..core.threads import thread_map
from ..core.voxels import gather
from . import joining as geometry
from .acquisition import Acquisition
from .bias import bias_field
from .checks.signal import check_bias, check_denoising, check_unringing
from .denoise.mppca import MIN_VOLUMES, denoise
from .fieldmaps.opposed import place_with_field
from .gibbs import remove_ringing
from .head import Head
from .mask import brain_mask, mean_volume
from .motion.dropout import Dropouts, by_slice
from .parts import Part
from .pictures import Plane
from .plan import Decision, can_register, plan_steps
from .resample import Placement
from .result import CONFOUNDS, Preprocessed, StepRecord
from .settings import PreprocSettings, Step

__all__ = ["CONFOUNDS", "Decision", "Preprocessed", "StepRecord", "plan_steps", "preprocess"]

Stage = Callable[[str], AbstractContextManager[object]]

_WIDE_MASK = 0.55
"""The share of the image. A brain fills at most about half of even the tightest box around it."""


def preprocess(
    parts: Sequence[Acquisition],
    fieldmaps: Sequence[Acquisition],
    settings: PreprocSettings,
    mask: np.ndarray | None = None,
    keep_raw: bool = False,
    step: Stage = nullcontext,
    preprocessed: bool = False,
) -> Preprocessed:
    """Correct the `parts` of one scan and join them on the grid of the first. Their voxels are used up.

    `fieldmaps` serve only to estimate distortion. A `mask` is on the grid of the first part, and is returned
    as it is. `step(name)` is entered around each piece of work.
    """
    protocols = [part.protocol for part in parts]
    plan = plan_steps(protocols, [one.protocol for one in fieldmaps], settings, preprocessed)
    if mask is not None and not mask.any():
        raise InputError(f"{parts[0].name}: the mask is empty")
    run = _Run(parts, plan, mask, step)
    if run.wants("denoise"):
        run.denoise(keep_raw)
    if run.wants("gibbs"):
        run.remove_ringing()
    if run.wants("motion") or run.wants("sdc") or len(parts) > 1:
        allowed = any(decision.run for decision in plan) and can_register(protocols)
        run.align(fieldmaps, settings, register=run.wants("motion") or allowed)
    run.restore_noise()
    if run.wants("bias"):
        run.remove_bias()
    if mask is None:
        run.warn_of_a_wide_mask()
    return run.scan


class _Noise:
    """What denoising takes from a series, in half precision: a full copy of a large scan would not fit."""

    def __init__(self, dwi: np.ndarray) -> None:
        self.unit = np.float32(max(dwi.max(), -dwi.min(), 1e-30) / 2e4)
        self.values = np.empty(dwi.shape, np.float16, order="F")
        for volume in range(dwi.shape[3]):
            self.values[..., volume] = dwi[..., volume] / self.unit

    def subtract(self, denoised: np.ndarray) -> None:
        for volume in range(denoised.shape[3]):
            self.values[..., volume] = self.values[..., volume] - denoised[..., volume] / self.unit

    def add_to(self, signal: np.ndarray, mask: np.ndarray, part: Part, placement: Placement) -> None:
        warps = part.motion.warps

        def add(volume: int) -> None:
            values = self.values[..., volume].astype(np.float32) * self.unit
            signal[:, volume] += placement.apply(values, part.grid, warps[volume])[mask]

        thread_map(add, range(len(warps)))


class _Run:
    """The state of one scan between the steps."""

    def __init__(
        self, series: Sequence[Acquisition], plan: list[Decision], mask: np.ndarray | None, step: Stage
    ) -> None:
        self.step, self.own_mask = step, mask is None
        self.records = {d.name: StepRecord(d.name, d.run, d.reason) for d in plan}
        with step("mask"):
            # A given mask may be a small region, of no use to registration or to the bias field.
            needed = len(series) > 1 or self.wants("motion") or self.wants("sdc") or self.wants("bias")
            self.parts = [_as_part(one, None if needed else mask) for one in series]
        first = self.parts[0]
        self.tissue = first.head.mask
        self.placements = [Placement(first.grid, np.eye(4))]
        self.noise: dict[Part, _Noise] = {}
        self.plane = Plane.through(self.tissue, first.grid, first.series.protocol.slice_axis)
        self.scan = Preprocessed(
            first.series.dwi, first.grid.affine, first.series.gradients, self.tissue if mask is None else mask
        )
        self.scan.steps = list(self.records.values())
        self.scan.warnings = [
            f"Step {d.name} {'ran as' if d.run else 'could not run:'} {d.reason}." for d in plan if d.warn
        ]

    def wants(self, name: Step) -> bool:
        return self.records[name].ran

    @contextmanager
    def _doing(self, name: Step, label: str | None = None) -> Iterator[StepRecord]:
        start = time.perf_counter()
        with self.step(label or name):
            yield self.records[name]
        self.records[name].seconds += time.perf_counter() - start

    @contextmanager
    def _showing(self, name: Step, part: Part, volume: int) -> Iterator[None]:
        plane = Plane.through(part.head.mask, part.grid, part.series.protocol.slice_axis)
        self.scan.pictures[f"{name}_before"] = plane.picture(part.series.dwi[..., volume])
        yield
        self.scan.pictures[f"{name}_after"] = plane.picture(part.series.dwi[..., volume])

    def denoise(self, keep_raw: bool) -> None:
        with self._doing("denoise") as record:
            chosen = []
            for part in self.parts:
                if len(part.series.gradients) < MIN_VOLUMES:
                    self.scan.warnings.append(f"{part.series.name} has too few volumes to be denoised.")
                elif self.scan.judge(
                    geometry.of_part(check_denoising(part.series, part.head), part, self.parts)
                ):
                    chosen.append(part)
            if not chosen:
                record.back_off("denoised volumes predict held-out ones no better than raw ones do")
                return
            with self._showing("denoise", chosen[0], chosen[0].shells[-1].volumes[0]):
                for part in chosen:
                    self._denoise_part(part, record, keep_raw)

    def _denoise_part(self, part: Part, record: StepRecord, keep_raw: bool) -> None:
        dwi, inside = part.series.dwi, part.head.mask
        if keep_raw:
            self.noise[part] = _Noise(dwi)
        result = denoise(dwi, mask=inside, in_place=True)
        if keep_raw:
            self.noise[part].subtract(dwi)
        if not record.parameters:
            sigma = float(np.median(result.noise[inside]))
            signal = float(np.median(mean_volume(dwi, part.shells[0].volumes)[inside]))
            record.parameters = {"patch": list(result.patch), "stride": list(result.stride)}
            record.evidence = {
                "noise_median": sigma,
                "snr_b0": signal / sigma if sigma and not part.shells[0].b else None,
            }
            noise = np.maximum(Placement(self.parts[0].grid, np.eye(4)).apply(result.noise, part.grid), 0)
            self.scan.maps["noise"], self.scan.pictures["denoise_noise"] = noise, self.plane.picture(noise)

    def remove_ringing(self) -> None:
        first = self.parts[0]
        with self._doing("gibbs") as record:
            # Parts are fitted together, so they must be equally sharp: the first decides for all.
            if not self.scan.judge(check_unringing(first.series, first.head)):
                record.back_off("it does not fill the dips in diffusivity that ringing leaves")
                return
            with self._showing("gibbs", first, first.shells[0].volumes[0]):
                for part in self.parts:
                    remove_ringing(part.series.dwi, part.series.protocol.slice_axis, in_place=True)
        record.parameters = {"slice_axis": first.series.protocol.slice_axis}
        if (share := first.series.protocol.partial_fourier) and share < 1:
            record.parameters["partial_fourier"] = share

    def align(self, fieldmaps: Sequence[Acquisition], settings: PreprocSettings, register: bool) -> None:
        parts, scan, moving = self.parts, self.scan, self.wants("motion")
        dropouts = self._find_motion(settings) if moving else []
        if self.wants("sdc"):
            with self._doing("sdc") as record:
                self.placements = place_with_field(parts, fieldmaps, scan, record) or []
        owner: Step = "motion" if moving else "sdc"
        with self._doing(owner, "resample") if self.wants(owner) else self.step("join"):
            if not self.wants("sdc"):
                self.placements = geometry.place_rigidly(parts, register, moving, scan)
            geometry.match_parts(parts, self.placements, scan)
            scan.dwi = np.empty(0)  # So that the first part is freed once it is copied.
            scan.dwi, scan.gradients = geometry.join(parts, self.placements)
            if len(parts) > 1 or self.wants("sdc") or not parts[0].motion.is_still:
                self._mask_again()
        if "noise" in scan.maps and self.wants("sdc"):
            scan.maps["noise"] = np.maximum(self.placements[0].apply(scan.maps["noise"], parts[0].grid), 0)
        if moving:
            geometry.describe_motion(parts, self.placements, dropouts, scan, self.records["motion"])
            own = np.arange(len(parts[0].series.gradients))
            scan.pictures["motion_after"] = self.plane.misfit(scan.dwi, scan.gradients.select(own))

    def _find_motion(self, settings: PreprocSettings) -> list[Dropouts]:
        with self._doing("motion") as record:
            self.scan.pictures["motion_before"] = self.plane.misfit(self.scan.dwi, self.scan.gradients)
            record.parameters = {
                "replace_slices": settings.replace_slices,
                "dropout_threshold": settings.dropout_threshold,
            }
            found = geometry.find_motion(self.parts, settings, self.scan)
        for part, dropouts in zip(self.parts, found, strict=True):
            if part in self.noise and settings.replace_slices:
                by_slice(self.noise[part].values, part.series.protocol.slice_axis)[dropouts.dropped] = 0
        return found

    def _mask_again(self) -> None:
        scan = self.scan
        self.tissue = brain_mask(scan.dwi, scan.gradients, scan.affine)
        mask = self.tissue if self.own_mask else scan.mask
        missed = geometry.fill_unseen(self.parts, self.placements, scan, mask)
        if not (mask & ~missed).any():
            raise InputError(
                f"{self.parts[0].series.name}: the parts of this scan do not cover the same tissue"
            )
        if self.own_mask:
            scan.mask = mask & ~missed
        if (share := missed.sum() / mask.sum()) > 0.01:
            fate = "was left out" if self.own_mask else "holds mostly predicted values"
            scan.warnings.append(
                f"{share:.0%} of the mask lay outside the field of view in many volumes, and {fate}."
            )

    def restore_noise(self) -> None:
        """Make `raw`, by moving what denoising removed as the volumes were moved."""
        if not self.noise:
            return
        mask, raw, start = self.scan.mask, gather(self.scan.dwi, self.scan.mask), 0
        for part, placement in zip(self.parts, self.placements, strict=True):
            count = len(part.series.gradients)
            if noise := self.noise.pop(part, None):
                noise.add_to(raw[:, start : start + count], mask, part, placement)
            start += count
        self.scan.raw = raw

    def remove_bias(self) -> None:
        scan = self.scan
        with self._doing("bias") as record:
            field = bias_field(scan.dwi, scan.gradients, self.tissue, scan.affine)
            head = Head.of(self.tissue, self.parts[0].grid)
            if not scan.judge(check_bias(scan.dwi, scan.gradients, head, field)):
                record.back_off("the field does not make white matter more uniform")
                return
            b0 = mean_volume(scan.dwi, scan.gradients.b0_shell.volumes)
            scan.pictures["bias_before"] = self.plane.picture(b0)
            scan.pictures["bias_after"] = self.plane.picture(b0 / field)
            scan.dwi /= np.asarray(field, order="F" if scan.dwi.flags.f_contiguous else "C")[..., None]
        if scan.raw is not None:
            scan.raw /= field[scan.mask][:, None]
        scan.maps["bias"], scan.pictures["bias_field"] = field, self.plane.picture(field)
        record.evidence = {"min": float(field[scan.mask].min()), "max": float(field[scan.mask].max())}

    def warn_of_a_wide_mask(self) -> None:
        if (share := self.scan.mask.mean()) > _WIDE_MASK:
            self.scan.warnings.append(
                f"The mask takes {share:.0%} of the image, more than a whole brain would. If it holds other "
                "tissue or fluid, as around a spinal cord or a fixed specimen, give your own with --mask."
            )


def _as_part(series: Acquisition, mask: np.ndarray | None) -> Part:
    try:
        return geometry.as_part(series, mask)
    except InputError as error:
        raise InputError(f"{series.name}: {error}") from None
