"""Tubes of fibres in a ball of grey matter, in millimetres and scanner axes."""

import json
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from ..core.errors import InputError
from ..core.gradients import unit

_PATH_STEP_MM = 0.25


@dataclass(frozen=True, eq=False)
class Bundle:
    """A tube around `path` (n, 3), a closely sampled centre line."""

    path: np.ndarray
    radius: float


@dataclass(frozen=True, eq=False)
class Pool:
    """A ball in which `share` of every tissue gives way to an isotropic one: a ventricle or a lesion."""

    centre: np.ndarray
    radius: float
    share: float = 1.0
    tissue: Literal["GM", "CSF"] = "CSF"


@dataclass(frozen=True, eq=False)
class Geometry:
    """Bundles and pools. Grey matter fills the rest of a ball of `radius` around the origin."""

    bundles: tuple[Bundle, ...]
    pools: tuple[Pool, ...]
    radius: float

    def turned(self, rotation: np.ndarray) -> "Geometry":
        """The same geometry after a rotation (3, 3) about the origin."""
        bundles = tuple(replace(bundle, path=bundle.path @ rotation.T) for bundle in self.bundles)
        pools = tuple(replace(pool, centre=rotation @ pool.centre) for pool in self.pools)
        return Geometry(bundles, pools, self.radius)


def straight_bundle(start: np.ndarray, end: np.ndarray, radius: float) -> Bundle:
    """A cylinder between two points."""
    count = int(np.linalg.norm(np.subtract(end, start)) / _PATH_STEP_MM) + 2
    return Bundle(np.linspace(start, end, count), radius)


def curved_bundle(points: np.ndarray, radius: float, tangents: str = "symmetric") -> Bundle:
    """A tube through `points` (n, 3) that meets the ball's surface at right angles, as in Phantomas.

    At an inner point it runs along the `incoming` chord, the `outgoing` one, or their sum (`symmetric`).
    """
    chords = np.diff(points, axis=0)
    inner = {"incoming": chords[:-1], "outgoing": chords[1:], "symmetric": chords[:-1] + chords[1:]}[tangents]
    knots = np.append(0, np.cumsum(np.linalg.norm(chords, axis=1)))
    spline = CubicHermiteSpline(knots, points, unit(np.vstack([-points[0], inner, points[-1]])))
    return Bundle(spline(np.linspace(0, knots[-1], int(knots[-1] / _PATH_STEP_MM) + 2)), radius)


# The 16 places on the surface where bundles end: azimuth and elevation in degrees.
_SITES = {
    **{f"e{k}": (60 * k, 0) for k in range(6)},
    **{f"u{k}": (30 + 90 * k, 42) for k in range(4)},
    **{f"d{k}": (75 + 90 * k, -42) for k in range(4)},
    "top": (0, 90),
    "bottom": (0, -90),
}
# Start, end, radius, and the points on the way.
_ROUTES: list[tuple[str, str, float, list[tuple[float, float, float]]]] = [
    # Three thick bundles that cross near the centre
    ("e0", "e3", 5.5, [(0, 2, 1)]),
    ("e1", "e4", 4.5, [(2, 0, 0)]),
    ("top", "bottom", 5.0, [(3, 3, 0)]),
    # Branches that leave them
    ("bottom", "u0", 3.0, [(2, 2, -14), (9, 6, 8)]),
    ("e3", "u3", 2.5, [(-20, 0, 1), (0, -10, 12)]),
    ("e0", "d0", 3.5, [(24, 3, -2), (11, 14, -13)]),
    # Two pairs that kiss
    ("u0", "u1", 3.5, [(3, 12, 19)]),
    ("u2", "u3", 3.0, [(-4, -12, 20)]),
    ("e2", "u2", 3.0, [(-17, 7, 11)]),
    ("u1", "e3", 2.5, [(-14, 11, 13)]),
    ("d1", "d2", 4.0, [(-12, -5, -19)]),
    ("d0", "d3", 2.5, [(7, 4, -21)]),
    # Long bundles, which cross others at narrow angles
    ("e2", "e5", 3.5, [(-9, 16, -5), (8, -13, -6)]),
    ("u1", "d3", 2.0, [(-4, 14, 8), (12, -1, -11)]),
    ("d1", "u0", 2.0, [(-11, 9, -11), (12, 12, 11)]),
    ("top", "e5", 3.0, [(3, -4, 22), (11, -17, 7)]),
    ("d2", "e1", 1.5, [(-3, -9, -13), (9, 16, -7)]),
    # Short arcs under the surface
    ("e4", "e5", 2.5, [(0, -25, 2)]),
    ("e1", "e2", 2.0, [(0, 26, 3)]),
    ("e4", "d2", 3.0, [(-11, -23, -10)]),
    ("u3", "e0", 1.5, [(21, -11, 11)]),
]


def _sites(radius: float) -> dict[str, np.ndarray]:
    azimuth, elevation = np.radians(list(_SITES.values())).T
    points = [np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)]
    return dict(zip(_SITES, radius * np.transpose(points), strict=True))


def default_geometry() -> Geometry:
    """21 bundles that cross, kiss and branch, and two ventricles, in a ball 80 mm across."""
    sites = _sites(radius := 40.0)
    bundles = tuple(curved_bundle(np.array([sites[a], *way, sites[b]]), r) for a, b, r, way in _ROUTES)
    pools = (Pool(np.array([-19.0, -11, -5]), 8.5), Pool(np.array([20.0, -12, -4]), 8.0))
    return Geometry(bundles, pools, radius)


def tangled_geometry(rng: np.random.Generator) -> Geometry:
    """Like DiSCo: 26 bundles between random far pairs of 16 end regions, tangled in a ball 60 mm across.

    The ball is turned at random, so that no bundle keeps its place between the directions of a tracker.
    """
    sites = _sites(radius := 30.0).values()
    far = np.array([pair for pair in combinations(sites, 2) if pair[0] @ pair[1] < 0.1 * radius**2])
    bundles = tuple(
        curved_bundle(np.array([start, 0.3 * (start + end) + rng.normal(0, radius / 8, 3), end]), width)
        for (start, end), width in zip(rng.permutation(far), np.linspace(2, 6, 26), strict=False)
    )
    # Multi-tissue fits need CSF for its response. It goes where it is farthest from every bundle.
    places, paths = 0.75 * radius * unit(rng.normal(size=(200, 3))), np.vstack([b.path for b in bundles])
    ventricle = Pool(places[KDTree(paths).query(places)[0].argmax()], 6.0)
    return Geometry(bundles, (ventricle,), radius).turned(Rotation.from_quat(rng.normal(size=4)).as_matrix())


def read_geometry(path: Path) -> Geometry:
    """Read a geometry in the JSON format of Phantomas."""
    try:
        described = json.loads(path.read_text())
        bundles = tuple(
            curved_bundle(
                np.reshape(np.array(fibre["control_points"], float), (-1, 3)),
                float(fibre["radius"]),
                fibre.get("tangents", "symmetric"),
            )
            for fibre in described["fiber_geometries"].values()
        )
        pools = tuple(
            Pool(
                np.array(region["center"], float).reshape(3),
                float(region["radius"]),
                float(region.get("volume_fraction", 1)),
            )
            for region in described.get("isotropic_regions", {}).values()
        )
    except (OSError, ValueError, KeyError, TypeError, AttributeError, IndexError) as error:
        raise InputError(
            f"{path} cannot be read as a Phantomas geometry ({type(error).__name__}: {error})"
        ) from error
    if not bundles or not all(bundle.radius > 0 for bundle in bundles):
        raise InputError(f"{path} must hold at least one bundle, and every radius must be positive")
    if not all(0 <= pool.share <= 1 for pool in pools):
        raise InputError(f"{path}: a volume_fraction must lie between 0 and 1")
    ends = np.linalg.norm([bundle.path[[0, -1]] for bundle in bundles], axis=-1)
    return Geometry(bundles, pools, float(np.round(np.median(ends), 1)))
