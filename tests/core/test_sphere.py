import numpy as np

from sr2csd_app.core.harmonics import sh_basis
from sr2csd_app.core.sphere import hemisphere, spread_subset
from tests.fod.synthetic import random_axes


def least_angle(axes):
    return np.degrees(np.arccos(np.abs(axes @ axes.T - np.eye(len(axes))).max()))


def test_hemisphere_is_even():
    assert least_angle(hemisphere(6)) > 61  # the icosahedron's 63.4° is the best possible
    assert least_angle(hemisphere(300)) > 7.5
    assert np.linalg.cond(sh_basis(hemisphere(300), 12)) < 1.1


def test_subset_beats_random_ones_and_ignores_order():
    axes, rng = random_axes(96), np.random.default_rng(1)
    chosen = spread_subset(axes, 45)
    assert len(set(chosen)) == 45
    assert least_angle(axes[chosen]) > max(least_angle(rng.permutation(axes)[:45]) for _ in range(200))
    order = rng.permutation(96)
    assert set(order[spread_subset(axes[order], 45)]) == set(chosen)
