"""Evenly spread axes. A direction and its opposite are one axis."""

from functools import cache

import numpy as np

from .gradients import unit


@cache
def hemisphere(count: int) -> np.ndarray:
    """`count` unit vectors (count, 3), read-only: a Fibonacci spiral, relaxed by electrostatic repulsion."""
    index = np.arange(count)
    z = (index + 0.5) / count
    azimuth = index * np.pi * (3 - np.sqrt(5))
    points = np.column_stack([np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z])
    spacing = np.sqrt(2 * np.pi / count)
    for _ in range(40):
        cosines = points @ points.T
        np.fill_diagonal(cosines, 0)
        sines2 = 1 - cosines**2
        push = -(cosines / (sines2 * sines2 * np.sqrt(sines2))) @ points
        move = 0.03 * spacing**5 * (push - points * (push * points).sum(1, keepdims=True))
        points = unit(points + move / (1 + np.linalg.norm(move, axis=1, keepdims=True) / (0.1 * spacing)))
    points.setflags(write=False)
    return points


def spread_subset(directions: np.ndarray, count: int) -> np.ndarray:
    """Sorted indices of `count` well-spread `directions`, chosen greedily.

    Each step adds the axis that is farthest from those already chosen. Every axis is tried as the first,
    and the subset of least electrostatic energy wins, so the order of the volumes does not matter.
    """
    total = len(directions)
    if count >= total:
        return np.arange(total)
    closeness = np.minimum(np.abs(directions @ directions.T), 1 - 1e-9)
    energy = 1 / np.sqrt(1 - closeness) + 1 / np.sqrt(1 + closeness)
    np.fill_diagonal(energy, 0)
    np.fill_diagonal(closeness, np.inf)
    chosen, nearest = [np.arange(total)], closeness.copy()
    for _ in range(count - 1):
        chosen.append(nearest.argmin(1))
        np.maximum(nearest, closeness[chosen[-1]], out=nearest)
    return np.sort(min(np.transpose(chosen), key=lambda subset: energy[np.ix_(subset, subset)].sum()))
