"""The stages of a run, in order. A new one declares its `StageKind` in a file, and is listed here."""

from . import fit, peaks, preproc, response, tensor

STAGE_KINDS = (preproc.KIND, tensor.KIND, response.KIND, fit.KIND, peaks.KIND)
