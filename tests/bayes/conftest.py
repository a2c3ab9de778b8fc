import pytensor
import pytest


@pytest.fixture(scope="module")
def uncompiled():
    """PyTensor runs its graphs in Python, where a compiler would take most of a test's time."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield
