"""Prints the Boutiques descriptor or the default settings, from their declarations. See `make generated`."""

import argparse
import json
from pathlib import Path
from typing import Any

from sr2csd_app import __version__
from sr2csd_app.cli.parser import SomeOf, build_parser
from sr2csd_app.core.section import Section
from sr2csd_app.settings.config import Settings

# The names that the draft of BEP027 gives to the inputs of every BIDS App.
_IDS = {
    "bids_dir": "InputDataset",
    "output_dir": "OutputLocation",
    "analysis_level": "AnalysisLevel",
    "participant_label": "SubjectLabel",
    "session_label": "SessionLabel",
}
_MADE_BY_THE_APP = ("output_dir", "work_dir")  # A File must exist before the run.


def _type(action: argparse.Action) -> dict[str, Any]:
    if action.nargs == 0:
        return {"type": "Flag"}
    if action.type is Path and action.dest not in _MADE_BY_THE_APP:
        return {"type": "File"}
    if action.type is float:
        return {"type": "Number"}
    if action.type is int or action.metavar == "N":
        return {"type": "Number", "integer": True}
    return {"type": "String"}


def _input(action: argparse.Action) -> dict[str, Any]:
    name = _IDS.get(action.dest) or action.dest.title().replace("_", "")
    entry = {
        "id": name,
        "name": action.dest.replace("_", " "),
        "description": action.help,
        **_type(action),
        "optional": bool(action.option_strings),
        "value-key": f"[{name}]",
    }
    if action.option_strings:
        entry["command-line-flag"] = max(action.option_strings, key=len)
    if action.nargs == "+":
        entry |= {"list": True, "min-list-entries": 1}
    if choices := action.valid if isinstance(action, SomeOf) else action.choices:
        entry["value-choices"] = list(choices)
    return entry


def describe(image: str | None = None) -> dict[str, Any]:
    """The descriptor. Without a Docker `image`, it runs the installed command."""
    parser = build_parser()
    listed = [a for a in parser._actions if a.help != argparse.SUPPRESS and a.dest not in ("help", "version")]
    inputs = [_input(action) for action in listed]
    output = {"id": "Derivatives", "name": "derivatives and reports", "path-template": "[OutputLocation]"}
    descriptor = {
        "name": parser.prog,
        "tool-version": __version__,
        "schema-version": "0.5",
        "description": parser.description,
        "command-line": " ".join([parser.prog, *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "output-files": [output | {"optional": True}],  # --dry-run writes nothing.
        "error-codes": [
            {"code": 1, "description": "A run failed, or the input was refused."},
            {"code": 2, "description": "A flag or its value is wrong."},
        ],
        "tags": {"domain": ["neuroinformatics", "diffusion MRI"], "bids": True},
    }
    if image:
        descriptor["container-image"] = {"type": "docker", "image": image}
    return descriptor


def default_settings(section: Section | None = None, indent: str = "") -> list[str]:
    """The lines of a YAML file with every setting, its default and its description."""
    lines = (
        []
        if section
        else ["# Every setting, at its default. Copy this file, or only the keys that you change."]
    )
    section = section or Settings()
    for name, value in section:
        if isinstance(value, Section):
            lines += [f"{indent}{name}:", *default_settings(value, indent + "  ")]
        else:
            lines.append(f"{indent}# {type(section).model_fields[name].description}")
            lines.append(f"{indent}{name}: {json.dumps(value).replace(chr(34), '')}")
    return lines


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--image", help="a Docker image of the app, for the descriptor to run it in")
    options.add_argument("--settings", action="store_true", help="print the settings")
    args = options.parse_args()
    print("\n".join(default_settings()) if args.settings else json.dumps(describe(args.image), indent=2))
