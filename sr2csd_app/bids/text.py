"""Text files as people and Windows save them: the one place that decodes and parses them."""

import codecs
import json
import os
import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from .limits import MAX_NESTING, MAX_TEXT_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|nan|inf(inity)?)", re.IGNORECASE | re.ASCII)
_WESTERN = "cp1252"
_DOUBLE_BYTE = ("cp932", "gbk", "cp950")
"""Japanese and Chinese code pages. The second byte of a character may be that of a backslash."""
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))


def require_file(path: Path) -> None:
    """Refuse what is not a readable file, and say how to fetch DataLad content."""
    fetch = f"{path}: its content has not been fetched; run `datalad get` on this file"
    if path.is_symlink() and not path.exists():
        target = os.readlink(path)
        raise InputError(
            fetch if "annex/objects" in target else f"{path}: a link to {target}, which is absent"
        )
    if not path.is_file():
        raise InputError(f"{path}: {'is not a file' if path.exists() else 'no such file'}")
    try:
        with path.open("rb") as stream:
            start = stream.read(64)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from error
    if start.startswith(b"/annex/objects/"):
        raise InputError(fetch)
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path}: its content has not been fetched; run `git lfs pull`")


def _decode(raw: bytes, code_page: str) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    try:
        return raw.decode()
    except UnicodeDecodeError:  # Numbers and keys are ASCII, so the code page cannot change a result.
        return raw.decode(code_page, errors="replace")


def read_text(path: Path, code_page: str = _WESTERN) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a Windows code page, with Unix line ends."""
    require_file(path)
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"{path}: is larger than {MAX_TEXT_BYTES // 2**20} MB, the limit for a text file")
    try:
        text = _decode(path.read_bytes(), code_page)
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: is not a text file, or is cut short ({error.reason})") from error
    return re.sub(r"\r*\n|\r", "\n", text).translate(_INVISIBLE)


def _fields(line: str, commas_are_decimal: bool) -> list[str]:
    line = line.replace(",", ".") if commas_are_decimal else line
    if re.search(r"[^,;\s]\s*[,;]\s*[,;][,;\s]*[^,;\s]", line):
        return [""]
    return re.sub(r"[,;|\"']", " ", line).split()


def _commas_are_decimal(lines: list[str]) -> bool:
    """Commas are decimal where something else separates the numbers and no number has a point."""
    text = "\n".join(lines)
    if "." in text or re.search(r"(?<!\d),(?!\")|,(?![\d\"])", text):
        return False
    words = [re.split(r"[\s;|]+|\",\"", line.strip()) for line in lines]
    if any(word.count(",") > 1 for row in words for word in row):
        return False
    is_column = len(words) > 1 and re.search(r"\d\d,|,\d\d", text)
    return any(len(row) > 1 for row in words) or bool(is_column)


def parse_numbers(text: str, name: object) -> list[np.ndarray]:
    """The rows of numbers in `text`; blank lines and `#` comments are skipped. `name` opens any message."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    lines = {number: line.partition("#")[0].strip() for number, line in enumerate(text.split("\n"), 1)}
    lines = {number: line for number, line in lines.items() if line and not line.startswith("sep=")}
    decimal = _commas_are_decimal(list(lines.values()))
    may_group = decimal and not re.search(r"(?<!\d)0,\d|\d{4},|,\d{4}|,\d\d?(?!\d)", text)
    rows = []
    for number, line in lines.items():
        if may_group and (doubtful := re.search(r"(?<![\d,])[1-9]\d{0,2},\d{3}(?![\deE])", line)):
            raise InputError(
                f"{name}: line {number}: the comma in {doubtful[0]!r} may mark decimals or thousands; "
                "write numbers with a decimal point and no grouping"
            )
        fields = _fields(line.replace('","', " "), decimal)
        for field in fields:
            if not _NUMBER.fullmatch(field):
                cause = f"{field[:30]!r} is not a number" if field else "a value is missing"
                raise InputError(f"{name}: line {number}: {cause}")
        if fields:
            rows.append(np.array(fields, float))
    if not rows:
        raise InputError(f"{name}: holds no numbers")
    return rows


def as_matrix(rows: list[np.ndarray], name: object) -> np.ndarray:
    """Rows of one length as a matrix."""
    lengths = sorted({len(row) for row in rows})
    if len(lengths) > 1:
        raise InputError(
            f"{name}: its rows have different lengths ({', '.join(map(str, lengths))} numbers); "
            "a value is missing, or commas are both separators and decimal marks"
        )
    return np.array(rows)


def _check_mapping(path: Path, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{path}: must hold keys with values, not {type(value).__name__}")
    level: list[Any] = [value]
    for _ in range(MAX_NESTING):
        inner = (item for node in level for item in (node.values() if isinstance(node, dict) else node))
        level = [item for item in inner if isinstance(item, dict | list)]
    if level:
        raise _too_deep(path)
    return value


def _too_deep(path: Path) -> InputError:
    return InputError(f"{path}: is nested more than {MAX_NESTING} levels deep")


def _unique(path: Path, pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    found: dict[Any, Any] = {}
    for key, value in pairs:
        if key in found and found[key] != value:
            raise InputError(f"{path}: the key {key!r} appears twice, with different values")
        found[key] = value
    return found


def read_json(path: Path) -> dict[str, Any]:
    """A JSON object. A file that is not Unicode is read in the first code page in which it is valid JSON."""
    errors = []
    for code_page in (_WESTERN, *_DOUBLE_BYTE):
        text = read_text(path, code_page).replace("\xa0", " ").replace("\u3000", " ")
        try:
            value = json.loads(text, strict=False, object_pairs_hook=lambda pairs: _unique(path, pairs))
        except InputError:
            raise
        except RecursionError:
            raise _too_deep(path) from None
        except ValueError as error:
            errors.append(error)
        else:
            return _check_mapping(path, value)
    # The code page that got furthest stumbled over the real fault.
    furthest = max(errors, key=lambda error: getattr(error, "lineno", 0))
    raise InputError(f"{path}: is not valid JSON: {furthest}") from furthest


def read_yaml(path: Path) -> dict[str, Any]:
    """A YAML mapping of plain values. Object tags are refused, and so are aliases, which can explode."""
    import yaml

    class Loader(yaml.SafeLoader):
        def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
            return _unique(path, [(str(key), value) for key, value in self.construct_pairs(node, deep=True)])

        def fetch_alias(self) -> None:
            raise InputError(f"{path}: line {self.line + 1}: aliases (*name) are not supported")

    text = read_text(path).replace("\xa0", " ")
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    try:
        value = yaml.load(text.expandtabs(4), Loader)
    except InputError:
        raise
    except RecursionError:
        raise _too_deep(path) from None
    except (yaml.YAMLError, ValueError) as error:
        cause = " ".join(str(error).replace('in "<unicode string>",', "at").split())
        hint = "; it has tabs, and YAML is indented with spaces" if "\t" in text else ""
        raise InputError(f"{path}: is not valid YAML: {cause}{hint}") from error
    return _check_mapping(path, {} if value is None else value)
