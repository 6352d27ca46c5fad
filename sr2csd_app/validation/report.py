"""One page on all the experiments that a folder holds."""

from importlib.resources import files
from pathlib import Path
from typing import Any

from ..bids.files import write_text
from ..compare.statistics import stars
from ..core.wording import number
from ..records.store import read_versioned
from ..report.figures import GREY, embed, model_colour, model_name, new_figure
from ..report.page import render_page_source
from .paper import published
from .study import METHODS, Row
from .tables import CONDITIONS, compare_methods, grouped, metrics, summarise

_LABELS = {
    "ae": "AE (°)",
    "pne": "PNE",
    "ae_crossing": "AE in crossings (°)",
    "pne_crossing": "PNE in crossings",
    "r": "Pearson r",
    "valid": "Valid streamlines",
    "false": "False streamlines",
    "resolved_35": "35° resolved",
    "resolved_40": "40° resolved",
    "resolved_45": "45° resolved",
    "lesion_density": "Lesion depth, l = 0",
    "lesion_amplitude": "Lesion depth, lobe",
    "csf_amplitude": "Lobe in CSF",
    "csf_peak": "Peak in CSF",
    "thin_found": "Thin bundle found",
    "thin_amplitude": "Thin bundle's lobe",
    "error": "Error (%)",
    "error_wm": "Error in WM (%)",
}
_PLOTTED = {
    "accuracy": ("ae", "pne", "ae_crossing"),
    "connectivity": ("r", "valid", "false"),
    "detail": ("resolved_35", "lesion_amplitude", "csf_amplitude", "thin_amplitude"),
    "prediction": (),
}


def _name(method: str) -> str:
    model, _, prior = method.partition("-")
    return "True FODs" if method == "truth" else f"{model_name(model)} {prior}".strip()


def _colour(method: str) -> str:
    return GREY if method == "truth" else model_colour(method.removesuffix("-tv"))


def _condition(row: Row) -> str:
    return f"{row['acquisition']}, {row['data']}" + (f", SNR {row['snr']:g}" if row.get("snr") else "")


def _plot_by_snr(rows: list[Row], plotted: tuple[str, ...]) -> str:
    panels = grouped(rows, ("acquisition", "data"))
    figure, grid = new_figure(2.7 * len(plotted), 2.3 * len(panels) + 0.4, len(panels), len(plotted))
    for line, (condition, members) in zip(grid, panels, strict=True):
        line[0].set_title(_condition(condition), loc="left", fontsize=10)
        for axes, metric in zip(line, plotted, strict=True):
            for method in dict.fromkeys(row["method"] for row in members):
                draws = sorted((r for r in members if r["method"] == method), key=lambda r: r["snr"])
                for points, style in (
                    (summarise(draws), {"label": _name(method)}),
                    (draws, {"ls": "", "marker": "."}),
                ):
                    values = [row.get(metric) for row in points]
                    axes.plot([row["snr"] for row in points], values, color=_colour(method), **style)
            axes.set(xlabel="SNR", ylabel=_LABELS[metric], xticks=sorted({row["snr"] for row in members}))
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=5,
        frameon=False,
        fontsize=9,
    )
    return embed(figure)


def _plot_curves(rows: list[Row]) -> str:
    figure, grid = new_figure(8.4, 5.2, 2, 3)
    calibrated = {row["method"]: row for row in rows if row["calibrated"]}
    for line, method, label in zip(
        grid, METHODS[2:], ("K of tv", "Length of the fibre prior (mm)"), strict=True
    ):
        curve = [row for row in rows if row["method"] == method and not row["calibrated"]]
        for axes, metric in zip(line, _PLOTTED["accuracy"], strict=True):
            for other in METHODS[:2]:
                if calibrated[other][metric] is not None:
                    axes.axhline(calibrated[other][metric], color=_colour(other), label=_name(other))
            strengths = [row["strength"] for row in curve]
            axes.plot(
                strengths, [row[metric] for row in curve], ".-", color=_colour(method), label=_name(method)
            )
            axes.axvline(calibrated[method]["strength"], color="black", ls="--", lw=1, label="calibrated")
            axes.set(xlabel=label, ylabel=_LABELS[metric])
    legend = {
        label: handle
        for axes in grid[:, 0]
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=5, frameon=False, fontsize=9)
    return embed(figure)


def _means(rows: list[Row]) -> dict[str, Any]:
    summaries, shown = summarise(rows), metrics(rows)
    compared = [m for m in shown if any(published(row, m) for row in summaries)]

    def cell(row: Row, metric: str) -> str:
        spread = row[f"{metric}_sd"]
        return number(row[metric]) + ("" if spread is None else f" ± {number(spread, 1)}")

    return {
        "header": ["Condition", "Method", *map(_LABELS.get, shown), "Strength"]
        + [f"Paper's {_LABELS[metric]}" for metric in compared],
        "rows": [
            [_condition(row) if row["method"] == rows[0]["method"] else "", _name(row["method"])]
            + [cell(row, metric) for metric in shown]
            + [row["strength"], *(published(row, metric) for metric in compared)]
            for row in summaries
        ],
    }


def _tests(rows: list[Row]) -> dict[str, Any]:
    lines: list[list[Any]] = []
    for key, tests in grouped(compare_methods(rows), (*CONDITIONS, "metric")):
        if "note" not in tests[0]:
            cells = (f"{number(test['difference'], 2)} {stars(test['p_bonferroni'])}" for test in tests)
            lines.append([_condition(key), _LABELS[key["metric"]], tests[0]["anova_p"], *cells])
            pairs = [f"{_name(test['method'])} − {_name(test['against'])}" for test in tests]
    return {"header": ["Condition", "Metric", "ANOVA p", *pairs] if lines else [], "rows": lines}


def write_report(folder: Path) -> Path:
    """Write `report.html` from the experiments' JSON files in `folder`, and return its path."""
    sections = {}
    for name, plotted in _PLOTTED.items():
        if record := read_versioned(folder / f"{name}.json"):
            rows = record["Rows"]
            sections[name] = {
                "parameters": record["Parameters"],
                "draws": max(row["draw"] for row in rows),
                "plot": _plot_by_snr(rows, plotted) if plotted else None,
                "means": _means(rows),
                "tests": _tests(rows),
            }
    curves = None
    if record := read_versioned(folder / "strength.json"):
        curves = {"plot": _plot_curves(record["Rows"]), "condition": _condition(record["Rows"][0])}
    source = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    write_text(folder / "report.html", render_page_source(source, sections=sections, curves=curves))
    return folder / "report.html"
