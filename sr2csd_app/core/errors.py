"""The error that users are meant to read."""


class InputError(ValueError):
    """Input or settings that cannot be used.

    The message names the cause, and the file if there is one. The commands show it without a traceback.
    It is a `ValueError`, so code that catches those catches it too.

    Examples
    --------
    >>> from sr2csd_app import InputError, find_peaks
    >>> try:
    ...     find_peaks([1.0, 0.0, 0.0])
    ... except InputError as error:
    ...     print(error)
    3 coefficients are no even spherical harmonic series (1, 6, 15, 28, 45, ...)
    """
