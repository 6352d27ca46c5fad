"""The preprocessing steps, in running order. A new one declares its `Step` in a file, and is listed here."""

from typing import Any

from ..space.registration import T1W_INFORMATION
from . import bias, denoise, drift, gibbs, motion, sdc
from .step import Step

STEPS: dict[str, Step[Any]] = {
    step.name: step for step in (drift.STEP, denoise.STEP, gibbs.STEP, motion.STEP, sdc.STEP, bias.STEP)
}
MEASURES = {measure.name: measure for step in STEPS.values() for measure in step.measures}
"""What the steps, and the registration to a T1w image, are checked by."""
MEASURES[T1W_INFORMATION.name] = T1W_INFORMATION
