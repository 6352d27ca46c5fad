import numpy as np
import pytest

from sr2csd_app import InputError, Response


def test_rows_follow_the_shells():
    response = Response([[3, 0], [2, -1], [1, -1]], [5, 995, 2000])
    assert response.for_shells([2003, 0]).coefficients[:, 0].tolist() == [1, 3]
    with pytest.raises(InputError, match="lacks b = 3000"):
        response.for_shells([3000])
    with pytest.raises(InputError, match="3 rows"):
        Response(response.coefficients).for_shells([2000])
    with pytest.raises(InputError, match="finite"):
        Response([[np.nan, 1]])
