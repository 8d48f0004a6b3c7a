"""What one diagnosis is made of."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from deblur.options import Voxel
from deblur.raster import Raster


@dataclass(frozen=True, eq=False)
class InputImage:
    """A picture, or a volume whose planes are the raster's channels; and what its file says of it.

    Attributes
    ----------
    page, channel
        Where it lies in its file or array. The channel chooses among kernels that are given.
    aspect
        A pixel's height over its width, which `voxel` gives.
    has_tone_curve
        False for samples that are no grey or RGB picture, such as inks or spectral bands.
    is_raw
        Whether it is from a camera's raw file, and so is known to be blurred in linear light.
    is_rendered
        Whether its file has a colour profile or lossy compression, as a picture for the eye has.
    is_measurement
        Whether it is taken for one, as `diagnosis.recognition` decides.
    """

    raster: Raster
    is_volume: bool = False
    page: int = 0
    channel: int = 0
    voxel: Voxel = (None, None)
    aspect: float = 1.0
    alpha: NDArray[Any] | None = None
    has_tone_curve: bool = True
    is_raw: bool = False
    is_rendered: bool = False
    is_measurement: bool = False
