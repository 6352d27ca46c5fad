"""Labels of subjects or sessions, which BEP027 lets a user give as a list or in a file."""

from collections.abc import Sequence
from pathlib import Path

from ..bids.text import read_text
from ..core.errors import InputError


def read_labels(words: Sequence[str] | None) -> list[str] | None:
    """`words`, with each file replaced by the labels in it.

    No label holds a dot or a slash, so these mark a file. A file that happens to be called `01` is not read.
    """
    if words is None:
        return None
    labels = []
    for word in words:
        if "." not in word and "/" not in word:
            labels.append(word)
            continue
        if not Path(word).is_file():
            raise InputError(f"{word}: is neither a label nor a file of labels")
        in_file = read_text(Path(word)).split()
        if not in_file:
            raise InputError(f"{word}: holds no label")
        labels += in_file
    return labels
