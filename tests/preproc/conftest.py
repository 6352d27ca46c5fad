import pytest

from benchmarks.known_motion import make_phantom


@pytest.fixture(scope="session")
def phantom():
    return make_phantom(36)
