"""Optional dependencies."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or raise an ImportError that says how to install the extra that has it."""
    package = module.partition(".")[0]
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        # A package that is there but broken is another problem, with another remedy.
        if (error.name or "").partition(".")[0] != package:
            raise
        raise ImportError(
            f"This needs {package}, which is not installed. "
            f'To add it, run: pip install "pymc-laplace[{extra}]"',
            name=package,
        ) from error
