"""The methods text of a run, made from its records, so that it tells only what really ran."""

from collections.abc import Iterable
from typing import Any

from ..core.wording import listed
from ..records.runs import FitFiles, Run
from .gradient_table import gradient_sentences
from .references import cited

_PREFACE = (
    "This text describes what ran for the subject that was processed last; each subject's report has its "
    "own. You may copy it into a paper, with or without changes."
)
_NOUNS = {
    "denoise": "noise",
    "gibbs": "Gibbs ringing",
    "motion": "head motion",
    "sdc": "susceptibility distortion",
    "bias": "the bias field",
}


def methods_paragraphs(run: Run) -> list[str]:
    """Plain paragraphs with citations. They hold no name and no figure that differs between subjects."""
    groups = (_preprocessing(run), [*_response(run), *_fits(run), *_outputs(run)])
    return [" ".join(sentences) for sentences in groups]


def distinct_methods(runs: Iterable[Run]) -> dict[tuple[str, ...], list[Run]]:
    """Each different text, with the runs that it describes."""
    texts: dict[tuple[str, ...], list[Run]] = {}
    for run in runs:
        texts.setdefault(tuple(methods_paragraphs(run)), []).append(run)
    return texts


def methods_markdown(runs: Iterable[Run]) -> str:
    """The content of `logs/CITATION.md`."""
    texts = distinct_methods(runs)
    parts = ["# Methods", _PREFACE]
    for paragraphs, described in texts.items():
        if len(texts) > 1:
            names = [f"`{run_name(run)}`" for run in described]
            parts.append(f"## For {listed(names[:5] + [f'{len(names) - 5} more'] * (len(names) > 5))}")
        parts += paragraphs
    parts += ["## References", "\n".join(f"- {reference}" for reference in cited(" ".join(parts)))]
    return "\n\n".join(parts) + "\n"


def run_name(run: Run) -> str:
    """Tells a run from every other in the output folder."""
    return ", ".join(
        [run.source, *[run.variant] * bool(run.variant), *["multi-tissue"] * (run.tissue_model == "msmt")]
    )


def _preprocessing(run: Run) -> list[str]:
    sentences = [f"Diffusion MRI data were processed with sr2csd-app {run.version}."]
    if run.preprocessed_by:
        citation = " (Cieslak et al., 2021)" if run.preprocessed_by == "QSIPrep" else ""
        sentences.append(f"They had been preprocessed with {run.preprocessed_by}{citation}.")
    if len(run.inputs) > 1:
        sentences.append(f"The {len(run.inputs)} series of a scan were joined.")
    if count := run.settings.get("directions"):
        sentences.append(
            f"At most {count} evenly spread directions per shell were kept, by greedy selection."
        )
    ran = {step["name"]: step["parameters"] for step in run.steps if step["ran"]}
    for name, parameters in ran.items():
        sentences.append(_step(name, parameters))
        if name == "sdc" and "motion" in ran:
            sentences.append("Motion, eddy currents and distortion were undone in one interpolation.")
    if run.checks:
        sentences.append(
            "Each correction was applied only where it improved a measure that it did not optimise."
        )
    left = [noun for name, noun in _NOUNS.items() if name not in ran]
    if left and not run.preprocessed_by:
        sentences.append(f"No correction was made for {listed(left, 'or')}.")
    return sentences + gradient_sentences(run)


def _step(name: str, parameters: dict[str, Any]) -> str:
    if name == "denoise":
        sides = "×".join(map(str, parameters["patch"]))
        return (
            "Noise was removed by Marchenko–Pastur PCA (Veraart et al., 2016; Cordero-Grande et al., 2019) "
            f"in overlapping patches (Manjón et al., 2013) of {sides} voxels."
        )
    if name == "gibbs":
        return "Gibbs ringing was removed by local subvoxel shifts in the slice plane (Kellner et al., 2016)."
    if name == "motion":
        return (
            "Head motion and eddy-current distortion, up to second order, were corrected by registering each "
            "volume to a Gaussian-process prediction from the others (after Andersson and Sotiropoulos, "
            "2016), and the mean of each shell to the b = 0 image by local correlation. The "
            "gradient directions were rotated to match (Leemans and Jones, 2009), and framewise "
            "displacement was computed (Power et al., 2012)."
        ) + bool(parameters.get("replace_slices")) * (
            " Any slice with signal dropout was replaced by its prediction (after Andersson et al., 2016)."
        )
    if name == "sdc":
        return (
            "Susceptibility distortion was estimated from unweighted images with opposite phase encodings "
            "(after Andersson et al., 2003; Ruthotto et al., 2012) and corrected with Jacobian modulation."
        )
    return "One smooth bias field was estimated from the diffusion data and divided out of all volumes."


def _response(run: Run) -> list[str]:
    if run.response_method == "given":
        return ["The response functions were supplied."]
    origin = {
        "fa": f"The response function was estimated from up to {run.settings['fod.response.voxels']} "
        "voxels of highest fractional anisotropy in the eroded mask",
        "unsupervised": "The tissue response functions were estimated from voxels ranked by anisotropy and "
        "signal decay (after Dhollander et al., 2016)",
        "thresholds": "The tissue response functions were estimated from voxels chosen by thresholds on "
        "fractional anisotropy and mean diffusivity, or by rank where too few passed",
    }[run.response_method]
    tensor = run.settings["fod.response.shape"] == "tensor"
    return [
        f"{origin}, with the fibre's signal modelled {'as a tensor' if tensor else 'by zonal harmonics'}."
    ]


def _fits(run: Run) -> list[str]:
    fits = list(run.fits.values())
    if run.tissue_model == "msmt":
        model = f"with a multi-tissue model of {listed(list(fits[0].fods))} (Jeurissen et al., 2014)"
    else:
        model = "from the highest shell" if len(run.gradients.shells) > 1 else "with a single-tissue model"
    names = {
        "csd": "constrained spherical deconvolution (CSD; Tournier et al., 2007)",
        "supercsd": "super-resolved constrained spherical deconvolution (Super-CSD; Tournier et al., 2007)",
        "sr2csd": "spatially regularised super-resolved constrained spherical deconvolution (SR²-CSD; "
        "Taskin et al., 2026)",
    }
    methods = list(dict.fromkeys(f"{names[fit.method]} at lmax {fit.lmax}" for fit in fits))
    sentences = [f"Fibre orientation distributions (FODs) were estimated {model}, by {listed(methods)}."]
    sentences += [_prior(fit) for fit in fits if fit.prior]
    weights = {"k1": ("k₁", 1), "k2": ("k₂", 1), "tau": ("τ", 0)}
    changed = {
        f"{symbol} = {fit.parameters[key]:g}": None
        for fit in fits
        for key, (symbol, default) in weights.items()
        if fit.parameters.get(key, default) != default
    }
    if changed:
        sentences.append(f"The regularisation of CSD had {listed(list(changed))}.")
    if any(f.parameters["solver"] == "osqp" and (f.prior or run.tissue_model == "msmt") for f in fits):
        sentences.append("The quadratic programmes were solved with OSQP (Stellato et al., 2020).")
    return sentences


def _prior(fit: FitFiles) -> str:
    weight = f"ρ = {fit.parameters['rho']:g}"
    unit = "" if fit.prior == "tv" else " mm"
    if fit.prior == "tv":
        text = (
            f"The prior of SR²-CSD ({weight}) was the Super-CSD estimate after total-variation denoising "
            "(Rudin et al., 1992), with the strength K "
        )
        chosen = "chosen for each scan by J-invariance (Batson and Royer, 2019)."
    else:
        text = (
            f"In a variant of SR²-CSD that is not part of the published method, the prior ({weight}) was the "
            "Super-CSD estimate with each amplitude smoothed along its own direction, its lobes resized to "
            "each voxel's signal, and its degrees weighted by the agreement of two halves of the raw "
            "volumes, with the smoothing length "
        )
        chosen = "chosen for each scan by how well one half predicted the other."
    return text + (chosen if fit.calibration else f"fixed at {fit.parameters['strength']:g}{unit}.")


def _outputs(run: Run) -> list[str]:
    settings = [run.settings | fit.settings for fit in run.fits.values()]
    sentences = []
    if run.tissue_model == "msmt" and any(one.get("normalise") for one in settings):
        sentences.append("Intensities were normalised in the log domain (after Dhollander et al., 2021).")
    rules = dict.fromkeys(
        f"up to {one['fod.peaks.count']} per voxel above {one['fod.peaks.threshold']:.0%} of the largest"
        for one in settings
    )
    sentences.append(
        "FODs were stored in the spherical harmonic basis of MRtrix3 (Tournier et al., 2019), and their "
        f"peaks were found, {listed(list(rules), 'or')}."
    )
    return sentences
