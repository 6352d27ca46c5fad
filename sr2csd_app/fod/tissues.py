"""The tissue models: which tissues are fitted to which volumes, and how each model is named and cited."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ..core.errors import InputError
from ..core.gradients import Gradients
from ..core.response import list_bvals


@dataclass(frozen=True, kw_only=True)
class TissueModel:
    """All that the app knows of a tissue model. `name` is the value of `--tissue-model`."""

    name: str
    title: str
    """As in "Single-tissue fits"."""
    description: str
    """For the sidecar."""
    tissue_counts: tuple[int, ...]
    """How many responses it can take."""
    uses_all_shells: bool
    """Otherwise it uses the highest."""
    clause: str
    """For the methods text, after "were estimated". `{tissues}` stands for their names."""

    @property
    def is_multi_tissue(self) -> bool:
        """Whether isotropic tissues are fitted too."""
        return self.tissue_counts != (1,)

    def tissues(self, gradients: Gradients) -> tuple[str, ...]:
        """Those that it fits to a scan, unless responses are given. In `msmt`, each needs a b-value."""
        most = len(gradients.shells) + 1 if self.uses_all_shells else max(self.tissue_counts)
        return TISSUES_OF_COUNT[max(count for count in self.tissue_counts if count <= max(most, 2))]

    def volumes(self, gradients: Gradients) -> np.ndarray | slice:
        """The volumes that its responses and fits are given. A single-tissue fit picks its shell itself."""
        if self.uses_all_shells or not self.is_multi_tissue or len(gradients.shells) < 2:
            return slice(None)
        return np.union1d(gradients.b0_shell.volumes, gradients.shells[-1].volumes)


TISSUES_OF_COUNT = {1: ("WM",), 2: ("WM", "CSF"), 3: ("WM", "GM", "CSF")}

SSST = TissueModel(
    name="ssst",
    title="Single-tissue",
    description="single-shell",
    tissue_counts=(1,),
    uses_all_shells=False,
    clause="with a single-tissue model",
)
MSMT = TissueModel(
    name="msmt",
    title="Multi-tissue",
    description="multi-shell multi-tissue",
    tissue_counts=(2, 3),
    uses_all_shells=True,
    clause="with a multi-tissue model of {tissues} (Jeurissen et al., 2014)",
)
SS3T = TissueModel(
    name="ss3t",
    title="Single-shell three-tissue",
    description="single-shell three-tissue",
    tissue_counts=(3,),
    uses_all_shells=False,
    clause="with a single-shell model of {tissues} (after Dhollander and Connelly, 2016) that takes the "
    "least white matter which explains the signal's anisotropy",
)
TISSUE_MODELS = {model.name: model for model in (SSST, MSMT, SS3T)}


def choose_model(gradients: Gradients, name: str, given: Collection[str] = ()) -> TissueModel:
    """The model of this `name`, or for `auto` the one that suits the scan or the tissues that are `given`."""
    if name == "auto":
        model = MSMT if len(given or gradients.shells) > 1 else SSST
    elif name in TISSUE_MODELS:
        model = TISSUE_MODELS[name]
    else:
        raise InputError(f"unknown tissue model {name!r}; choose from auto, {', '.join(TISSUE_MODELS)}")
    if given and len(given) not in model.tissue_counts:
        raise InputError(f"the tissue model {name!r} does not suit responses for {', '.join(given)}")
    bvals = [shell.b for shell in (gradients.b0_shell, *gradients.shells) if len(shell.volumes)]
    if model is MSMT and len(bvals) < len(given):
        raise InputError(
            f"{len(given)} tissues need as many b-values, but the scan has only b = "
            f"{list_bvals(np.array(bvals))}; the tissue model ss3t fits three to one shell and its b0s"
        )
    return model
