"""The numbers by which the group report compares runs."""

from typing import Any

import numpy as np

from ..core.response import Response
from ..preproc.result import Preprocessed


def _snr(scan: Preprocessed, b0: np.ndarray) -> float | None:
    """The median over the mask of b0 over σ; σ is that of MPPCA, else the spread of three or more b0s."""
    volumes = np.flatnonzero(scan.gradients.b0s)
    if "noise" in scan.maps:
        signal = (b0 * scan.maps.get("bias", 1))[scan.mask]
        noise = scan.maps["noise"][scan.mask]
    elif len(volumes) >= 3:
        signal = b0[scan.mask]
        noise = np.std([scan.dwi[..., volume][scan.mask] for volume in volumes], axis=0, ddof=1)
    else:
        return None
    return float(np.median(signal[noise > 0] / noise[noise > 0])) if noise.any() else None


def scan_quality(scan: Preprocessed, b0: np.ndarray, bad_voxels: int) -> dict[str, Any]:
    """SNR, mask volume and motion. What was not measured is None."""
    moves, dropped = scan.confounds.get("framewise_displacement"), scan.confounds.get("dropped_slices")
    return {
        "snr": _snr(scan, b0),
        "mask_ml": scan.mask.sum() * abs(np.linalg.det(scan.affine[:3, :3])) / 1000,
        "bad_voxels": bad_voxels,
        "mean_fd": None if moves is None else np.mean(moves[1:]),
        "max_fd": None if moves is None else np.max(moves),
        "dropped_slices": None if dropped is None else np.sum(dropped),
    }


def response_quality(response: Response) -> dict[str, Any]:
    """The size and sharpness of the WM response in its highest shell."""
    row = response.coefficients[-1]
    return {
        "response_l0": row[0],
        "response_l2_ratio": -row[1] / row[0] if row[0] else None,
    }


def peak_quality(peaks: np.ndarray) -> dict[str, Any]:
    """How many of the peaks (V, n, 3) the voxels of the mask have."""
    counts = peaks.any(-1).sum(-1)
    return {
        "mean_peaks": counts.mean(),
        "one_peak": np.mean(counts == 1),
        "two_peaks": np.mean(counts == 2),
        "three_or_more_peaks": np.mean(counts >= 3),
    }
