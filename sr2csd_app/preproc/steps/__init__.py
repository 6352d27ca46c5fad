"""The preprocessing steps, in running order. A new one declares its `Step` in a file, and is listed here."""

from typing import Any

from . import bias, denoise, drift, gibbs, motion, sdc
from .step import Step

STEPS: dict[str, Step[Any]] = {
    step.name: step for step in (drift.STEP, denoise.STEP, gibbs.STEP, motion.STEP, sdc.STEP, bias.STEP)
}
MEASURES = {measure.name: measure for step in STEPS.values() for measure in step.measures}
"""What the steps are checked by."""
