"""Each family and effect registers itself when its file is imported."""

import pkgutil
from functools import cache
from importlib import import_module


@cache
def load_parts() -> None:
    """Import them all, before a name or a pattern is looked up."""
    for folder in ("families", "effects"):
        package = import_module(f"{__package__}.{folder}")
        for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
            import_module(module.name)
