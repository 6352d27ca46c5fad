"""The means that Taskin et al. (NeuroImage 2026, 121656) report, for CSD, Super-CSD and SR²-CSD with TV."""

from .results import METHODS, Condition

# Tables S1 to S4, on the images of the ISBI 2013 challenge: AE, then PNE.
_ACCURACY: dict[tuple, tuple[tuple[float, ...], tuple[float, ...]]] = {
    ("single-shell", "raw", 10): ((30.646, 30.299, 21.672), (0.930, 0.939, 0.599)),
    ("single-shell", "raw", 15): ((27.758, 27.482, 21.632), (0.907, 0.924, 0.660)),
    ("single-shell", "raw", 30): ((24.538, 25.142, 16.764), (0.855, 0.895, 0.501)),
    ("single-shell", "denoised", 10): ((21.635, 22.225, 10.363), (0.626, 0.656, 0.210)),
    ("single-shell", "denoised", 15): ((17.592, 17.822, 7.831), (0.553, 0.570, 0.145)),
    ("single-shell", "denoised", 30): ((14.531, 14.877, 7.624), (0.468, 0.484, 0.140)),
    ("multi-shell", "raw", 10): ((15.106, 15.183, 9.130), (0.176, 0.189, 0.178)),
    ("multi-shell", "raw", 15): ((13.041, 13.099, 9.089), (0.163, 0.173, 0.176)),
    ("multi-shell", "raw", 30): ((10.246, 10.158, 7.554), (0.143, 0.131, 0.126)),
    ("multi-shell", "denoised", 10): ((10.303, 10.181, 7.327), (0.124, 0.128, 0.115)),
    ("multi-shell", "denoised", 15): ((9.291, 9.107, 6.901), (0.126, 0.114, 0.106)),
    ("multi-shell", "denoised", 30): ((9.610, 9.636, 6.488), (0.190, 0.136, 0.095)),
}
# Table S7, on denoised DiSCo: Pearson's r by SNR.
_CONNECTIVITY: dict[float | None, tuple[float, ...]] = {
    10: (0.8788, 0.8814, 0.8919),
    20: (0.9063, 0.9039, 0.9202),
    30: (0.9161, 0.9095, 0.9227),
    50: (0.9188, 0.9144, 0.9230),
}


def published(condition: Condition, method: str, metric: str) -> float | None:
    """The paper's counterpart of a method's mean in `metric`, if it has one."""
    ae, pne = _ACCURACY.get(condition, ((), ()))
    r = _CONNECTIVITY.get(condition.snr, ()) if condition.data == "denoised" else ()
    means = {"ae": ae, "pne": pne, "r": r}.get(metric, ())
    return dict(zip(METHODS, means, strict=False)).get(method)
