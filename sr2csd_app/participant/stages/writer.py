"""The names of a run's files, and the sidecar that each image gets."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...bids.files import write_json
from ...bids.images import write_image, write_masked
from ...bids.names import join_entities, join_words
from ...records.sidecars import sidecar
from ...records.store import Draft
from ..plan import RunPlan


@dataclass(frozen=True)
class Writer:
    """Writes the files of one stage into its draft. Keyword arguments in capitals are keys of the sidecar."""

    plan: RunPlan
    draft: Draft

    def stem(self, suffix: str, desc: str = "", folder: str = "dwi", **entities: str) -> str:
        """A name without extension, relative to the session's folder."""
        named = join_entities({**entities, "desc": join_words(desc, self.plan.variant)})
        return f"{folder}/" + "_".join(filter(None, [self.plan.source, named, suffix]))

    def path(self, role: str, name: str) -> Path:
        """Where to write the file `name`. Readers find it by its `role`."""
        return self.draft.path(role, name)

    def sidecar(self, role: str, stem: str, made_from: Sequence[str] = (), **content: object) -> None:
        """The JSON file of `stem`. Its sources are the images `made_from`, and the input."""
        own = [f"bids::{self.plan.folder.as_posix()}/{source}.nii.gz" for source in made_from]
        raw = [f"bids:raw:{series.name}" for series in (*self.plan.parts, *self.plan.fieldmaps)]
        if t1w := self.plan.t1w:
            raw.append(f"bids:raw:{t1w.name}")
        write_json(self.path(f"{role}_json", f"{stem}.json"), sidecar(content, own + raw))

    def image(self, role: str, stem: str, data: np.ndarray, affine: np.ndarray, **content: object) -> None:
        """An image that was made from the input."""
        write_image(self.path(role, f"{stem}.nii.gz"), data, affine)
        self.sidecar(role, stem, (), **content, **self._space)

    def rows(
        self,
        role: str,
        stem: str,
        rows: np.ndarray,
        grid: tuple[np.ndarray, np.ndarray],
        made_from: Sequence[str] = (),
        **content: object,
    ) -> None:
        """An image that was made from the preprocessed scan. `grid` is the mask of `rows` and the affine."""
        write_masked(self.path(role, f"{stem}.nii.gz"), rows, *grid)
        sources = [*made_from, self.stem("dwi", "preproc"), self.stem("mask", "brain")]
        self.sidecar(role, stem, sources, **content, **self._space)

    @property
    def _space(self) -> dict[str, str]:
        """The keys that BIDS asks of an image whose name has `space-T1w` or `res`."""
        keys = {"SpatialReference": f"bids:raw:{self.plan.t1w.name}"} if self.plan.t1w else {}
        if voxel_mm := self.plan.settings.output_resolution:
            keys["Resolution"] = f"{voxel_mm:g} mm, isotropic"
        return keys
