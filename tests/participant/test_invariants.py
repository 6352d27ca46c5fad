"""However a scan is turned, stored, ordered or scaled, SR²-CSD finds the same fibres."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from tests.datasets import one, run_app, simulate

SCAN = simulate()


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    def fit(scan, name):
        folder = tmp_path_factory.mktemp("invariant")
        scan.write(folder / "bids")
        result = run_app(
            folder / "bids", folder / "out", "--methods", "sr2csd", "--preproc", "none", "--strength", 1
        )
        assert result.code == 0, result.text
        return nib.load(one(folder / "out", f"*{name}*.nii.gz"))

    return fit


def test_axis_order_volume_order_and_intensity_scale(fitted):
    expected = fitted(SCAN, "param-fod").get_fdata()

    @settings(max_examples=6)
    @given(
        axes=st.permutations(["RL", "AP", "SI"]).flatmap(
            lambda pairs: st.tuples(*map(st.sampled_from, pairs))
        ),
        order=st.permutations(range(31)),
        exponent=st.floats(-6, 3),
    )
    def check(axes, order, exponent):
        scan = replace(SCAN, dwi=SCAN.dwi * np.float32(10**exponent)).volumes(order).stored_as(axes)
        found = nib.as_closest_canonical(fitted(scan, "param-fod")).get_fdata()
        assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)

    check()


def test_turning_the_head_with_the_gradients_turns_the_peaks(fitted):
    fibre = SCAN.truth.any(-1)
    expected = fitted(SCAN, "param-peaks").get_fdata()[fibre][:, :3]

    @settings(max_examples=5)
    @given(st.tuples(*[st.floats(-2, 2)] * 3))
    def check(vector):
        turn = Rotation.from_rotvec(vector).as_matrix()
        scan = replace(
            SCAN, affine=nib.affines.from_matvec(turn) @ SCAN.affine, directions=SCAN.directions @ turn.T
        )
        found = fitted(scan, "param-peaks").get_fdata()[fibre][:, :3] @ turn
        cosines = (
            np.abs((found * expected).sum(1))
            / np.linalg.norm(found, axis=1)
            / np.linalg.norm(expected, axis=1)
        )
        assert np.degrees(np.arccos(cosines.min().clip(0, 1))) < 2

    check()
