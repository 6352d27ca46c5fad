"""An input image as planning sees it: its sidecar, and its series or the reason why there is none."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...bids.discovery import Dataset
from ...bids.names import parse_entities, stem_of, suffix_of
from ...bids.series import NotFittable, Series, check_kind, read_series, source_entities
from ...core.errors import InputError
from ...preproc.acquisition import Protocol
from ...preproc.fieldmaps.kind import FieldMapKind
from ...preproc.fieldmaps.kinds import kind_reading
from ...preproc.metadata import is_blank


@dataclass(frozen=True, eq=False)
class Image:
    """Without a `series`, it has a `problem` if it is faulty, or is `unfit` if it is of another kind."""

    path: Path
    metadata: Mapping[str, Any]
    series: Series | None = None
    problem: str = ""
    unfit: str = ""

    @property
    def name(self) -> str:
        """The file's name without its extension."""
        return stem_of(self.path.name)

    @property
    def entities(self) -> dict[str, str]:
        """Those of the file's name."""
        return parse_entities(self.path.name)

    @property
    def kind(self) -> FieldMapKind | None:
        """The kind of field map that it could be part of."""
        return kind_reading(suffix_of(self.name))

    @property
    def session(self) -> Path:
        """The folder of its session, or of its subject."""
        return self.path.parent.parent


def protocol_of(series: Series) -> Protocol:
    """What preprocessing knows of `series` before its voxels are read."""
    header = series.header
    return Protocol(header.shape[:3], header.affine, series.gradients, series.acquisition, header.path.name)


def texts_of(metadata: Mapping[str, Any], key: str) -> set[str]:
    """The value of a key that holds a text or a list of them."""
    value = metadata.get(key)
    items = value if isinstance(value, list) else [value]
    return {str(item).strip() for item in items if not is_blank(item) and item is not False and item != {}}


def _read(dataset: Dataset, path: Path) -> Image:
    metadata: dict[str, Any] = {}
    kind = kind_reading(suffix_of(path.name))
    try:
        check_kind(path, {})
        metadata = dataset.metadata(path)
        if kind is None or kind.holds_b0s:  # The others are meant to hold a phase.
            check_kind(path, metadata)
        return Image(path, metadata, read_series(dataset, path, metadata))
    except InputError as error:
        return Image(path, metadata, problem=str(error))
    except NotFittable as reason:
        return Image(path, metadata, unfit=str(reason))


def read_images(dataset: Dataset, paths: Sequence[Path]) -> list[Image]:
    """Read headers, tables and sidecars. Two files that stand for one run are both faulty."""
    images = [_read(dataset, path) for path in paths]
    runs = {
        image: (source_entities(image.path), suffix_of(image.name)) for image in images if not image.unfit
    }
    for index, image in enumerate(images):
        twins = [other.path.name for other, run in runs.items() if run == runs.get(image)]
        if len(twins) > 1:
            problem = f"{' and '.join(twins)} are the same run; remove one"
            images[index] = replace(image, series=None, problem=problem)
    return images
