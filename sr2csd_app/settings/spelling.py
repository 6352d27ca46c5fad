"""Settings as people type them. A spelling whose meaning is plain becomes the one that the app uses."""

import re
from typing import Any

_SYNONYMS = {"fiber": "fibre", "t1w": "T1w"}
_KEY_SYNONYMS = {"normalize": "normalise", "method": "methods", "preproc": "preproc.steps"}
_YES = ("true", "yes", "on", "1")
_NO = ("false", "no", "off", "0")


def as_word(text: str) -> str:
    """One of a set of choices, in the app's spelling.

    >>> as_word("SR²-CSD")
    'sr2csd'
    """
    word = re.sub(r"[-_'\"]", "", text.strip().lower().replace("²", "2"))
    return _SYNONYMS.get(word, word)


def as_words(value: Any) -> Any:
    """The choices in a text or a list of texts. Anything else is returned as it is, to be refused.

    >>> as_words("[CSD, supercsd]")
    ['csd', 'supercsd']
    """
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
        return value
    return [as_word(word) for item in items for word in re.findall(r"[^\s,;\[\]]+", item)]


def as_whole_number(value: Any) -> Any:
    """The integer that `"6"` or `6.0` stands for. Anything else is returned as it is, to be refused."""
    found = re.fullmatch(r"([+-]?\d{1,18})(\.0*)?", str(value).strip())
    return int(found[1]) if found else value


def as_switch(value: Any) -> Any:
    """The truth value that `"Yes"` or `0` stands for. Anything else is returned as it is, to be refused."""
    word = str(value).strip().lower()
    return word in _YES if word in _YES + _NO else value


def as_key(key: str) -> str:
    """The dotted name of a setting, in the app's spelling."""
    name = key.strip().lower().replace("-", "_")
    return _KEY_SYNONYMS.get(name, name)
