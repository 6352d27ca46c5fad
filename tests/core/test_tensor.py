import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel

from benchmarks.scans import angles
from sr2csd_app.core.tensor import fit_tensor
from tests.fod.synthetic import mixtures, table


def test_tensor_agrees_with_dipy():
    gradients = table((1000,))
    signal = mixtures(gradients, 200, sigma=15)
    ours = fit_tensor(signal, gradients)
    theirs = TensorModel(gradient_table(gradients.bvals, bvecs=gradients.directions)).fit(
        signal.astype(float)
    )
    np.testing.assert_allclose(ours.fa, theirs.fa, atol=1e-4)
    np.testing.assert_allclose(ours.md, theirs.md, rtol=1e-4)
    assert angles(ours.direction, theirs.evecs[..., 0]).max() < 1e-3


def test_tensor_of_degenerate_voxels_is_finite():
    gradients = table((1000,))
    signal = np.zeros((4, len(gradients)), np.float32)
    signal[1], signal[2, 0], signal[3, 5] = -3, 100, 1e30
    tensors = fit_tensor(signal, gradients)
    assert np.isfinite(tensors.fa).all() and np.isfinite(tensors.s0).all()
    assert not tensors.fa[:2].any()
