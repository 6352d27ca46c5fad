"""The job that compares one pair of scans, and its stored result."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._version import __version__
from ..bids.files import locked
from ..bids.images import read_image, read_masked, write_image, write_masked
from ..bids.names import join_words
from ..compare.agreement import Agreement, Scan, compare_scans
from ..compare.sampling import MaskedImage
from ..core.errors import InputError
from ..core.harmonics import coefficient_count
from ..execution import console
from ..records.runs import Run
from ..records.store import Draft, Record, Store, fingerprint
from ..settings.group import GroupSettings
from .cohorts import Pair

_STAGE = "agreement"


@dataclass(frozen=True)
class PairResult:
    """A compared pair. Its maps stay on disk."""

    pair: Pair
    record: Record

    @property
    def scores(self) -> dict[str, dict[str, float]]:
        """The means over the mask, by model and metric."""
        return self.record.data["scores"]

    def read(self, *roles: str, within: str = "mask") -> MaskedImage:
        """Maps such as `fa` or `map_role(model, metric)` as channels, in the `mask` or the `overlap`."""
        return read_maps([self.record.files[role] for role in roles], self.record.files[within])


def read_maps(paths: list[Path], mask_path: Path) -> MaskedImage:
    """Images of one grid as channels, where the image `mask_path` is positive."""
    mask, affine = read_image(mask_path)
    return MaskedImage(np.hstack([read_masked(path, mask > 0) for path in paths]), mask > 0, affine)


def map_role(model: str, metric: str) -> str:
    """The key of a metric's map among a record's files."""
    return f"{model} {metric}"


def map_name(model: str, metric: str) -> str:
    """The end of a map's file name, such as `model-sr2csdFibre_param-accNoL0_dwimap.nii.gz`."""
    return f"model-{join_words(*model.split('-'))}_param-{join_words(*metric.split('_'))}_dwimap.nii.gz"


def pair_store(pair: Pair) -> Store:
    """Where the results of `pair` are kept."""
    return Store(pair.first.output_dir / "group" / "pairs" / f"sub-{pair.subject}", pair.name)


def _fingerprint(pair: Pair, settings: GroupSettings) -> str:
    scans = pair.first.fingerprint, pair.second.fingerprint
    return fingerprint(__version__, *scans, settings.fa_threshold, settings.registration)


def stored_result(pair: Pair, settings: GroupSettings) -> Record | None:
    """The pair's record, if it was made from the present runs and settings."""
    return pair_store(pair).current(_STAGE, _fingerprint(pair, settings))


def memory_needed(pair: Pair) -> int:
    """About the most bytes that `compare_pair` holds: the masked FODs, and arrays the size of the grid."""
    total = 500e6
    for run in (pair.first, pair.second):
        voxels = 1000 * (run.qc["mask_ml"] or 0) / abs(np.linalg.det(run.affine))
        counts = [coefficient_count(run.fits[model].lmax) for model in pair.models]
        total += voxels * (4 * (sum(counts) + max(counts)) + 600)
    return int(total)


def _read_scan(run: Run, models: list[str]) -> Scan:
    try:
        tensor = read_maps([run.files["fa"], run.files["md"]], run.files["mask"])
        return Scan(tensor, {model: read_masked(run.fits[model].fods["WM"], tensor.mask) for model in models})
    finally:
        if not run.is_unchanged():
            raise InputError(f"{run.source} was changed while it was read; run the group level again")


def _write(draft: Draft, name: str, agreement: Agreement) -> None:
    tensor, mask = agreement.tensor, agreement.mask
    write_image(draft.path("mask", f"{name}_label-WM_mask.nii.gz"), mask, tensor.affine)
    write_image(draft.path("overlap", f"{name}_label-brain_mask.nii.gz"), tensor.mask, tensor.affine)
    for role, values in zip(("fa", "md"), tensor.values.T, strict=True):
        write_masked(
            draft.path(role, f"{name}_{map_name('tensor', role)}"), values, tensor.mask, tensor.affine
        )
    scores: dict[str, dict[str, float]] = {model: {} for model in agreement.maps}
    for model, maps in agreement.maps.items():
        for metric, values in maps.items():
            path = draft.path(map_role(model, metric), f"{name}_{map_name(model, metric)}")
            write_masked(path, values, mask, tensor.affine)
            scores[model][metric] = values.mean(dtype=float)
    draft.data = dict(  # noqa: C408
        scores=scores,
        voxels=mask.sum(),
        registration=agreement.registration.evidence,
        halfway_to_scanner=[warp.matrix for warp in agreement.registration.warps],
    )


def compare_pair(pair: Pair, settings: GroupSettings) -> Record | None:
    """Register and score `pair`, unless that is done, and return its record."""
    store = pair_store(pair)
    with locked(pair.first.output_dir, pair.name):
        if record := stored_result(pair, settings):
            return record
        store.discard_drafts()
        seconds: dict[str, float] = {}
        with console.step("comparison", seconds):
            first, second = (_read_scan(run, pair.models) for run in (pair.first, pair.second))
            agreement = compare_scans(first, second, settings.fa_threshold, settings.registration)
        with store.write(_STAGE, _fingerprint(pair, settings)) as draft:
            _write(draft, pair.name, agreement)
            sources = [pair.first.source, pair.second.source]
            draft.data.update(  # type: ignore[attr-defined]
                sources=sources, settings=settings.model_dump(exclude={"template"}), seconds=seconds
            )
        return store.read(_STAGE)
