"""TIFF, through tifffile: any depth, layout and number of pages."""

import lazy_loader

# Its modules load on first use, since tifffile brings every codec with it.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
