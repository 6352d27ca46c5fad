"""What each preprocessing step did, in words and pictures."""

import csv
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...core.wording import by, number
from ...records.runs import Run
from ..figures import embed, new_figure
from .plots import motion_plot
from .slices import set_margins

TITLES = {
    "denoise": "Denoising",
    "gibbs": "Gibbs ringing",
    "motion": "Motion and eddy currents",
    "sdc": "Susceptibility distortion",
    "bias": "Bias field",
}

Pictures = dict[str, np.ndarray]
Panel = tuple[str, np.ndarray, str, tuple[float, float]]  # Title, image, colour map and its limits.


@dataclass
class StepView:
    """A step for the page. `figures` are pairs of an image's `src` and its caption."""

    name: str
    ran: bool
    summary: str
    figures: list[tuple[str, str]] = field(default_factory=list)

    @property
    def title(self) -> str:
        return TITLES[self.name]


def describe_steps(run: Run) -> list[StepView]:
    """Each step of `run`, with its evidence if it ran and else the reason why not."""
    pictures = run.pictures() if "pictures" in run.files else {}
    views = []
    for step in run.steps:
        name, reason = step["name"], step["reason"]
        opening = reason[:1] if reason.startswith("sub-") else reason[:1].upper()  # A file keeps its name.
        view = StepView(name, step["ran"], f"{opening}{reason[1:]}.")
        if step["ran"]:
            view.summary = _SUMMARIES[name](step["parameters"], step["evidence"])
            view.summary += f" It was {reason}." * ("although" in reason)
            if name == "motion" and "confounds" in run.files:
                view.figures.append(_motion_traces(run, step["evidence"], pictures))
            if any(key.startswith(f"{name}_before") for key in pictures):
                panels, caption = _PANELS[name](pictures)
                view.figures.append((_draw(panels), caption))
        views.append(view)
    return views


def _denoise_summary(parameters: dict[str, Any], evidence: dict[str, Any]) -> str:
    return (
        f"MPPCA in patches of {by(parameters['patch'])} voxels. The median noise level is "
        f"{number(evidence['noise_median'])}, an SNR of {number(evidence['snr_b0'])} at b = 0."
    )


def _gibbs_summary(parameters: dict[str, Any], _: dict[str, Any]) -> str:
    return f"Local subvoxel shifts, in the slices stacked along image axis {'ijk'[parameters['slice_axis']]}."


def _motion_summary(parameters: dict[str, Any], evidence: dict[str, Any]) -> str:
    count = len(evidence["dropped_slices"])
    fate = "replaced" if parameters.get("replace_slices") else "left as found"
    return (
        f"Framewise displacement is {evidence['mean_fd_mm']:.2f} mm on average and "
        f"{evidence['max_fd_mm']:.2f} mm at most. The head moved by up to "
        f"{evidence['max_translation_mm']:.2f} mm and {evidence['max_rotation_deg']:.2f}°. "
        f"Eddy currents displaced it by {evidence['eddy_rms_mm']:.2f} mm (RMS). "
        + (f"Dropped-out slices: {count}, {fate}." if count else "No slice dropped out.")
    )


def _sdc_summary(_: dict[str, Any], evidence: dict[str, Any]) -> str:
    return (
        f"Estimated from {', '.join(evidence['sources'])}. Voxels moved by up to "
        f"{evidence['max_displacement_mm']:.1f} mm, and the squared difference between the two encodings "
        f"fell by {evidence['difference_reduction']:.0%}."
    )


def _bias_summary(_: dict[str, Any], evidence: dict[str, Any]) -> str:
    return f"All volumes were divided by one field, from {evidence['min']:.2f} to {evidence['max']:.2f}."


def _top(image: np.ndarray) -> float:
    return float(np.percentile(np.abs(image), 99.5)) or 1.0


def _greys(images: dict[str, np.ndarray]) -> list[Panel]:
    top = max(map(_top, images.values()))
    return [(title, image, "gray", (0, top)) for title, image in images.items()]


def _pair(pictures: Pictures, name: str) -> list[Panel]:
    return _greys({"Before": pictures[f"{name}_before"], "After": pictures[f"{name}_after"]})


def _removed(pictures: Pictures, name: str) -> Panel:
    difference = pictures[f"{name}_before"] - pictures[f"{name}_after"]
    return "Removed", difference, "gray", (-_top(difference), _top(difference))


def _denoise_panels(pictures: Pictures) -> tuple[list[Panel], str]:
    noise = pictures["denoise_noise"]
    panels = [*_pair(pictures, "denoise"), _removed(pictures, "denoise")]
    panels.append(("Noise level σ", noise, "viridis", (0, _top(noise))))
    return panels, "A weighted volume. What was removed should show no anatomy."


def _gibbs_panels(pictures: Pictures) -> tuple[list[Panel], str]:
    caption = "An unweighted slice. What was removed should be fine ripples along sharp edges."
    return [*_pair(pictures, "gibbs"), _removed(pictures, "gibbs")], caption


def _motion_panels(pictures: Pictures) -> tuple[list[Panel], str]:
    caption = "How far the volumes are from their predictions (RMS). Bright rims mark misalignment."
    return _pair(pictures, "motion"), caption


def _sdc_panels(pictures: Pictures) -> tuple[list[Panel], str]:
    images = {
        f"{title}, {when}": pictures[f"sdc_{when}_{side}"]
        for when in ("before", "after")
        for side, title in (("a", "One way"), ("b", "Opposite"))
    }
    shift = pictures["sdc_field"]
    panels = [*_greys(images), ("Shift (mm)", shift, "PuOr", (-_top(shift), _top(shift)))]
    return panels, "The two phase encodings. After the correction they should have the same shape."


def _bias_panels(pictures: Pictures) -> tuple[list[Panel], str]:
    bias = pictures["bias_field"]
    limits = (min(float(bias.min()), 0.9), max(float(bias.max()), 1.1))
    caption = "The mean unweighted image. The field should be smooth and follow no anatomy."
    return [*_pair(pictures, "bias"), ("Field", bias, "viridis", limits)], caption


def _draw(panels: list[Panel]) -> str:
    """Panels in a row, with the colour scale of the last."""
    rows, columns = panels[0][1].shape
    width = min(10.4 / len(panels), 2.9 * columns / rows)
    total, height = len(panels) * width + 0.6, width * rows / columns + 0.4
    figure, grid = new_figure(total, height, 1, len(panels), dark=True)
    set_margins(figure, 0.03, 0.63, 0.06, 0.34, wspace=0.03)
    for axes, (title, image, colours, limits) in zip(grid[0], panels, strict=True):
        shown = axes.imshow(image, colours, vmin=limits[0], vmax=limits[1], interpolation="none")
        axes.set_title(title, color="white", size=10, y=1)
    scale = figure.add_axes((1 - 0.57 / total, 0.1, 0.08 / total, 0.7))
    figure.colorbar(shown, scale, format="%.4g").ax.tick_params(colors="white", labelsize=8)
    return embed(figure, dpi=100, kind="webp")


def _motion_traces(run: Run, evidence: dict[str, Any], pictures: Pictures) -> tuple[str, str]:
    header, *rows = csv.reader(run.files["confounds"].read_text("utf-8").splitlines(), delimiter="\t")
    values = np.array([[np.nan if cell == "n/a" else float(cell) for cell in row] for row in rows])
    confounds = dict(zip(header, values.T, strict=True))
    caption = (
        "Motion along and around the scanner's axes. The last panel compares each slice with its prediction: "
        "negative is darker, and crosses mark dropouts."
    )
    return motion_plot(confounds, pictures.get("motion_slices"), evidence["dropped_slices"]), caption


_SUMMARIES: dict[str, Callable[[dict[str, Any], dict[str, Any]], str]] = {
    "denoise": _denoise_summary,
    "gibbs": _gibbs_summary,
    "motion": _motion_summary,
    "sdc": _sdc_summary,
    "bias": _bias_summary,
}
_PANELS: dict[str, Callable[[Pictures], tuple[list[Panel], str]]] = {
    "denoise": _denoise_panels,
    "gibbs": _gibbs_panels,
    "motion": _motion_panels,
    "sdc": _sdc_panels,
    "bias": _bias_panels,
}
