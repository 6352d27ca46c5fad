"""What the report and the methods text say about the gradient table."""

from ..records.runs import Run


def gradient_verdict(run: Run) -> str:
    """The outcome of the check, for the table of facts."""
    fixes = (run.gradient_check or {}).get("applied", [])
    if not fixes:
        return _verdict_as_fitted(run)
    mended = " and ".join(f"of {fix['input']} became ({fix['rows']})" for fix in fixes)
    return f"mended by --fix-gradients: the rows {mended}. As fitted: {_verdict_as_fitted(run)}"


def _verdict_as_fitted(run: Run) -> str:
    check = run.gradient_check or {}
    if not check.get("judged"):
        return "not checked: too few long fibres are in view"
    if check["fix"]:
        return f"looks wrong: its rows should probably be ({check['fix']})"
    if check["best_length_mm"] > check["length_mm"]:
        return "uncertain: a swap or flip gives longer streamlines, but not clearly so"
    return "no swap or flip of its axes gives longer streamlines" + check["slab"] * (
        ", but a flip of the slice axis cannot be seen in so thin a slab"
    )


def gradient_sentences(run: Run) -> list[str]:
    """For the methods text."""
    check = run.gradient_check or {}
    if check.get("applied"):
        outcome = "a flip or swap of its axes was corrected before any other step"
    elif check.get("judged"):
        outcome = "used as given"
    else:
        return []
    return [
        "The gradient table was compared with its swaps and flips by streamline length "
        f"(after Jeurissen, Leemans and Sijbers, 2014), and {outcome}."
    ]
