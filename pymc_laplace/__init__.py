"""Generalised linear mixed models in PyMC, with the random effects integrated out.

Only the names in `__all__` are supported. `__init__.pyi` lists them, and each is imported when it
is first used, so that importing the package costs nothing beyond PyMC.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
