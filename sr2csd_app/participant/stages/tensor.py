"""The stage that fits the diffusion tensor. It has no settings."""

from collections.abc import Sequence

from ...records.sidecars import vector_encoding
from ...records.stages import RunQuality, SharedData
from ..plan import RunPlan
from .stage import Stage, StageKind, stage_of
from .work import Work
from .writer import Writer

_MODEL = {"Description": "Diffusion tensor, by weighted least squares", "Parameters": {"FitMethod": "wls"}}


def _declare(plan: RunPlan, earlier: Sequence[Stage]) -> list[Stage]:
    preproc = stage_of(earlier, "preproc")
    return [Stage(kind="tensor", name=plan.stage_name("tensor"), settings={}, after=preproc, run=_run)]


def _run(work: Work, writer: Writer) -> SharedData:
    tensors = work.tensors

    def write(name: str, **content: object) -> None:
        stem = writer.stem("dwimap", model="tensor", param=name)
        writer.rows(name, stem, getattr(tensors, name), work.grid, writer.fitted, Model=_MODEL, **content)

    write("fa", Description="Fractional anisotropy")
    write("md", Description="Mean diffusivity", Units="mm^2/s")
    write("direction", Description="First eigenvector", OrientationEncoding=vector_encoding("unit3vector"))
    return SharedData(qc=RunQuality(mean_fa=float(tensors.fa.mean(dtype=float))))


KIND = StageKind(name="tensor", declare=_declare)
