"""Image deblurring as a split feasibility problem.

The public names are those in ``__init__.pyi``; everything else may change. They load on first
use, so that ``deblur --help`` need not wait for torch.
"""

import lazy_loader

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
