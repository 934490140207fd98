"""Confidence intervals for stratified trials with a binary outcome, guaranteed to cover at any sample size.

The names in `__all__` are public; the modules beneath are not.
"""

import lazy_loader

# Each name in __init__.pyi is imported on first use, so that `stratci --help` loads neither NumPy nor gRPC.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
