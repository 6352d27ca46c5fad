"""From the images of one session to scans: which series are fitted together."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...bids.names import join_entities
from ...bids.series import Series
from ...core.gradients import SHELL_GAP
from ...preproc.acquisition import are_opposed
from ...preproc.plan import corrects_distortion, plan_steps
from ...preproc.settings import PreprocSettings
from .images import Image, protocol_of, texts_of
from .scheme import joint_gradients, why_too_few

_ENCODING_ENTITIES = ({"dir"}, {"dir", "run"}, {"dir", "acq"}, {"dir", "acq", "run"})
"""What may differ between the names of the two encodings of one protocol, the likeliest first."""


@dataclass
class Scan:
    """Series that are fitted together on the grid of the first."""

    parts: list[Series]
    source: str = ""


@dataclass
class Session:
    """The scans of one folder; and, by name, why other images are not fitted or cannot be."""

    scans: list[Scan] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    problems: dict[str, str] = field(default_factory=dict)


def _by_multipart_id(images: list[Image]) -> list[list[Image]]:
    groups = defaultdict(list)
    for image in images:
        groups[tuple(sorted(texts_of(image.metadata, "MultipartID"))) or image.path].append(image)
    return list(groups.values())


def _same_protocol(first: Series, second: Series) -> bool:
    one, other = ([shell.b for shell in series.gradients.shells] for series in (first, second))
    echoes = [t for s in (first, second) if isinstance(t := s.acquisition.get("EchoTime"), float)]
    sizes = [np.sort(protocol_of(series).voxel_size) for series in (first, second)]
    return (
        len(one) == len(other)
        and np.allclose(one, other, rtol=0, atol=SHELL_GAP)
        and np.allclose(sizes[0], sizes[1], rtol=0.01)
        and np.allclose(echoes, echoes[::-1], rtol=0.02)
    )


def _corrected_together(first: Series, second: Series, settings: PreprocSettings) -> bool:
    """Opposite encodings are distorted oppositely, so they are only fitted together after `sdc`."""
    protocols = [protocol_of(first), protocol_of(second)]
    if not are_opposed(*protocols) or not _same_protocol(first, second):
        return False
    steps = plan_steps(protocols, [], settings, preprocessed=bool(first.preprocessed_by))
    return corrects_distortion(steps)


def _join_encodings(scans: list[Scan], settings: PreprocSettings) -> list[Scan]:
    for ignored in _ENCODING_ENTITIES:
        alike = defaultdict(list)
        for scan in scans:
            if len(scan.parts) == 1 and not texts_of(scan.parts[0].metadata, "MultipartID"):
                entities = scan.parts[0].entities
                alike[join_entities({k: v for k, v in entities.items() if k not in ignored})].append(scan)
        for group in alike.values():
            pairs = [
                (first, second)
                for index, first in enumerate(group)
                for second in group[index + 1 :]
                if _corrected_together(first.parts[0], second.parts[0], settings)
            ]
            members = [id(scan) for pair in pairs for scan in pair]
            for first, second in pairs:
                if members.count(id(first)) == members.count(id(second)) == 1:
                    first.parts += second.parts
                    scans = [scan for scan in scans if scan is not second]
    return scans


def _name(scans: list[Scan]) -> None:
    """Name each scan by what its parts share, or by its first part where that would not tell scans apart."""
    shared = [
        join_entities({k: v for k, v in scan.parts[0].entities.items() if _all_have(scan.parts, k, v)})
        for scan in scans
    ]
    for scan, name in zip(scans, shared, strict=True):
        scan.source = name if shared.count(name) == 1 else join_entities(scan.parts[0].entities)


def _all_have(parts: Sequence[Series], key: str, value: str) -> bool:
    return all(part.entities.get(key) == value for part in parts)


def _add_group(session: Session, group: list[Image]) -> None:
    parts = [image.series for image in group if image.series]
    if broken := [image for image in group if image.series is None]:
        session.problems |= {i.name: f"{broken[0].name}, a part of the same scan, is unusable" for i in group}
        session.problems |= {image.name: image.problem for image in broken}
    elif reason := why_too_few(joint_gradients(parts)):
        session.skipped |= {image.name: reason for image in group}
    else:
        parts.sort(key=lambda part: (not part.gradients.b0s.any(), bool(why_too_few(part.gradients))))
        session.scans.append(Scan(parts))


def find_scans(images: Sequence[Image], settings: PreprocSettings) -> Session:
    """Sort the diffusion images of one folder into scans."""
    session = Session(skipped={image.name: image.unfit for image in images if image.unfit})
    for group in _by_multipart_id([image for image in images if not image.unfit]):
        _add_group(session, group)
    session.scans = _join_encodings(session.scans, settings)
    _name(session.scans)
    return session
