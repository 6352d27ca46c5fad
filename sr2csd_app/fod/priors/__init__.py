"""The spatial priors of SR²-CSD. A new one declares its `PriorKind`, and is listed here."""

from .fibre.prior import FIBRE
from .tv.prior import TOTAL_VARIATION

PRIORS = {kind.name: kind for kind in (TOTAL_VARIATION, FIBRE)}
PAPERS_PRIOR = TOTAL_VARIATION
"""The default. Its results alone carry no `desc-` in their names."""
