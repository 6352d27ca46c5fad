"""Finding and reading the T1w image of a scan."""

from pathlib import Path

import numpy as np

from ..core.errors import InputError
from .discovery import Dataset
from .images import Header, read_header, read_volumes
from .names import parse_entities, suffix_of

_MIN_SIDE = 16
"""Voxels. A thinner image is a localiser or a few slices, and cannot hold a scan's brain."""


def find_t1w(dataset: Dataset, scan: Path) -> list[Path]:
    """The T1w images that may serve the image `scan`, the one to use first.

    They are those of its own session, else those of the subject's folder or its other sessions. Plain names
    come first, so that `ce-gad` or `rec-norm` is taken only for want of another.
    """
    own = scan.parent.parent
    subject = dataset.root / scan.relative_to(dataset.root).parts[0]
    for folders in ([own], dataset.session_folders(subject)):
        images = [path for folder in folders for path in dataset.images(folder / "anat") if _is_t1w(path)]
        if images:
            return sorted(images, key=lambda path: len(parse_entities(path.name)))
    raise InputError(
        f"{scan}: --output-space T1w needs a T1w image, but {subject.name} has no anat/*_T1w.nii[.gz]"
    )


def _is_t1w(path: Path) -> bool:
    """A magnitude image in its own space, not in a template's."""
    entities = parse_entities(path.name)
    return suffix_of(path.name) == "T1w" and entities.get("part", "mag") == "mag" and "space" not in entities


def read_t1w(path: Path) -> tuple[np.ndarray, Header]:
    """The voxels (x, y, z), with zero for any that is negative or not finite, and the header."""
    header = read_header(path)
    if header.shape[3] != 1:
        raise InputError(f"{path}: a T1w image must have one volume, not {header.shape[3]}")
    if (slices := min(header.shape[:3])) < _MIN_SIDE:
        raise InputError(f"{path}: the T1w image has only {slices} slices; {_MIN_SIDE} are needed")
    image = read_volumes(header)[..., 0]
    image[~(np.isfinite(image) & (image > 0))] = 0
    values = image[image > 0]
    if not values.size or values.min() == values.max():
        raise InputError(f"{path}: the T1w image shows no anatomy: it is empty, uniform or a mask")
    return image, header
