"""Transforms as ITK's text files, which ANTs reads, and MRtrix3 by `transformconvert ... itk_import`."""

import numpy as np

_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


def format_itk(matrix: np.ndarray) -> str:
    """The file that moves an image onto a reference.

    As in ITK and MRtrix3, `matrix` (4, 4) leads the other way: from points of the reference to those of the
    image. It is given in RAS coordinates, and ITK's are LPS.
    """
    in_lps = _RAS_TO_LPS @ matrix @ _RAS_TO_LPS
    parameters = " ".join(f"{value:.12g}" for value in (*in_lps[:3, :3].ravel(), *in_lps[:3, 3]))
    return (
        "#Insight Transform File V1.0\n"
        "#Transform 0\n"
        "Transform: AffineTransform_double_3_3\n"
        f"Parameters: {parameters}\n"
        "FixedParameters: 0 0 0\n"
    )
