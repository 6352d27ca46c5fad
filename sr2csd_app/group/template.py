"""`--template`: each pair's maps in a TemplateFlow space, and their means."""

from pathlib import Path

import numpy as np

from ..bids.files import write_json
from ..bids.images import write_masked
from ..bids.locks import locked
from ..compare.scores import METRICS
from ..core.errors import InputError
from ..core.voxels import scatter
from ..execution import console
from ..records.group.analysis import Analysis
from ..records.group.pairs import PairResult, TemplateFitData, map_name, map_role, read_maps
from ..records.group.sidecars import count_sidecar, mean_sidecar, sidecar_name
from ..records.group.template import Template
from ..records.store import Record, checksum, fingerprint
from ..settings.group import Space
from .pairs import pair_store
from .templateflow import fetch_files

MEMORY = 1_000_000_000
"""In bytes, for one pair. The registration runs on a coarse grid, whatever the scans' resolution."""
DOUBTFUL_CORRELATION = 0.6
"""Lower than the limit between two scans, since a template is another brain in another contrast."""

_MIN_EXTENT_MM = 40.0
"""The registration's voxels are made for a human brain. A rodent's would fill a handful of them."""


def find_template(name: str) -> Template:
    """The template `name`, downloaded if need be. One that cannot serve is refused before any work."""
    space = Space.parse(name)
    files = fetch_files(space)
    template = Template(space.label, files, fingerprint([checksum(path) for path in files]))
    extent = np.ptp(template.image().points, axis=0).min()
    if extent < _MIN_EXTENT_MM:
        raise InputError(
            f"--template {space}: its brain is {extent:.0f} mm across, and the registration needs "
            f"{_MIN_EXTENT_MM:.0f} mm"
        )
    return template


def stored_maps(result: PairResult, template: Template) -> Record | None:
    """The record of the pair's maps in the template's space, if they are up to date."""
    expected = fingerprint(result.record.fingerprint, template.fingerprint)
    return pair_store(result.pair).current(f"space-{template.name}", expected)


def warp_pair(result: PairResult, template: Template) -> Record | None:
    """Bring the pair's maps into the template's space, unless that is done, and return their record."""
    from ..compare.template import register_to_template, resample_maps, tissue_contrast

    store = pair_store(result.pair)
    stage = f"space-{template.name}"
    with locked(result.pair.first.output_dir, result.pair.name), console.step(f"warp to {template.name}"):
        if record := stored_maps(result, template):
            return record
        store.discard_drafts()
        target = template.image()
        keys = [(model, metric.name) for model in result.data.scores for metric in METRICS]
        warp, correlation = register_to_template(
            tissue_contrast(result.read("fa", "md", within="overlap")), target
        )
        covered, values = resample_maps(result.read(*(map_role(*key) for key in keys)), warp, target.points)
        mask = scatter(covered, target.mask)
        with store.write(stage, fingerprint(result.record.fingerprint, template.fingerprint)) as draft:
            stem = f"{result.pair.name}_{stage}"
            write_masked(
                draft.path("mask", f"{stem}_label-WM_mask.nii.gz"), covered, target.mask, target.affine
            )
            for key, column in zip(keys, values.T, strict=True):
                write_masked(
                    draft.path(map_role(*key), f"{stem}_{map_name(*key)}"), column, mask, target.affine
                )
            draft.data = TemplateFitData(correlation)
        return store.read(stage)


def write_means(
    folder: Path, analysis: Analysis, template: Template, warped: dict[str, Record]
) -> dict[str, Path]:
    """Write each map's mean over the subjects that cover a voxel, and their `count`; return paths by role.

    `warped` has the pairs' records by name. A subject's pairs are averaged first, and read one at a time.
    """
    target = template.image()
    keys = [(model, metric.name) for model in analysis.models for metric in METRICS]
    roles = [*(map_role(*key) for key in keys), "mask"]
    total = np.zeros((len(target.values), len(roles)), np.float32)
    for results in analysis.subjects.values():
        subject = np.zeros_like(total)
        for record in (warped[r.pair.name] for r in results if r.pair.name in warped):
            maps = read_maps([record.files[role] for role in roles], record.files["mask"])
            subject[maps.mask[target.mask]] += maps.values
        total += subject / np.maximum(subject[:, -1:], 1)
    if not total[:, -1].any():
        return {}
    stem = f"desc-{analysis.cohort.label}_space-{template.name}"
    paths = {map_role(*key): folder / f"{stem}_stat-mean_{map_name(*key)}" for key in keys}
    paths["count"] = folder / f"{stem}_stat-count_dwimap.nii.gz"
    covered = total[:, -1] > 0
    total = total[covered]
    mask = scatter(covered, target.mask)
    total[:, :-1] /= total[:, -1:]
    for path, column in zip(paths.values(), total.T, strict=True):
        write_masked(path, column, mask, target.affine)
    pairs = [
        result for results in analysis.subjects.values() for result in results if result.pair.name in warped
    ]
    for model in analysis.models:
        for metric in METRICS:
            name = sidecar_name(paths[map_role(model, metric.name)].name)
            write_json(folder / name, mean_sidecar(pairs, model, metric))
    write_json(folder / sidecar_name(paths["count"].name), count_sidecar(pairs))
    return paths
