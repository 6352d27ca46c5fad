"""Run the benchmarks and print their figures as Markdown tables. Exits with 1 if a target is missed."""

import argparse
import importlib
import json
import pkgutil
import shutil
import sys
import tempfile
from pathlib import Path

from .harness import Bench, Unavailable

_SUPPORT = {"__main__", "harness", "known_motion", "real_heads", "scans"}


def main() -> int:
    names = [m.name for m in pkgutil.iter_modules([str(Path(__file__).parent)]) if m.name not in _SUPPORT]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(names)}; default: all")
    parser.add_argument("--threads", type=int, default=1, help="for us and for the peers (default: 1)")
    parser.add_argument("--quick", action="store_true", help="use fewer voxels")
    parser.add_argument("--json", type=Path, help="also write the figures to this file")
    args = parser.parse_args()
    if unknown := set(args.names) - set(names):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}; choose from {', '.join(names)}")
    if not shutil.which("dwi2fod"):
        parser.error("the benchmarks need MRtrix3 on the PATH")
    rows = []
    for name in args.names or names:
        print(f"\n## {name}\n\n| measure | value | target |\n| --- | --- | --- |", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            bench = Bench(Path(scratch), args.threads, args.quick)
            try:
                importlib.import_module(f"benchmarks.{name}").run(bench)
            except Unavailable as reason:
                print(f"\nSkipped: {reason}.")
        rows += [{"benchmark": name, **row} for row in bench.rows]
    if args.json:
        args.json.write_text(json.dumps(rows, indent=1))
    return int(not rows or not all(row["met"] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
