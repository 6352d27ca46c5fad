import numpy as np
import pytest

from sr2csd_app.core.voxels import gather, neighbours, scatter


@pytest.mark.parametrize("order", "CF")
def test_rows_and_images(order):
    rng = np.random.default_rng(0)
    image, mask = np.asarray(rng.random((4, 5, 6, 20), np.float32), order=order), rng.random((4, 5, 6)) > 0.4
    np.testing.assert_array_equal(scatter(gather(image, mask), mask), image * mask[..., None])
    places, rows = np.argwhere(mask), neighbours(mask, np.array([[1, 0, -2]]))[0]
    expected = [
        (places == place + np.array([1, 0, -2])).all(1).nonzero()[0].max(initial=-1) for place in places
    ]
    assert rows.tolist() == expected
