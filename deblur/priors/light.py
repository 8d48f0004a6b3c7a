"""The network of quick effort on a large picture: two steps for a fifth of one usual pass.

Each step has a narrow U-Net of its own. The second is handed the features of the first instead of
finding them again, as in Song et al.'s memory-augmented unfolding (2021).
"""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor, nn

from deblur.ground.devices import TRUE_FLOAT32, fast_precision
from deblur.priors.network import Corrector, Precision, Unrolled
from deblur.priors.quantised import quantised_planes
from deblur.priors.unet import GRID, Features, Hints, UNet, as_correction

_STEPS, _WIDTH, _DEPTH = 2, 16, 1
_PEAK = 6.5  # Its inputs are clipped here, so that one scale of bytes suits every picture.


class LightNetwork(Unrolled):
    """It sees RGB as it is, and grey as three equal channels."""

    def __init__(self) -> None:
        super().__init__(_STEPS)
        self.denoisers = nn.ModuleList(
            UNet(0, _WIDTH, _DEPTH, recalls=step > 0) for step in range(_STEPS)
        )

    def fills(self, is_sparse: bool) -> Sequence[int]:
        return () if is_sparse else (1,)

    def corrector(self, precision: Precision) -> Corrector:
        memory: list[Tensor] = []

        def correct(image: Tensor, level: Tensor, hints: Hints) -> Tensor:
            nonlocal memory
            unet, (channels, height, width) = self.denoisers[hints.step], image.shape[1:]
            assert isinstance(unet, UNet)

            def framed(planes: Tensor, count: int = 3) -> Tensor:
                room = 0, -width % GRID, 0, -height % GRID
                planes = nn.functional.pad(planes, room, "replicate") if any(room) else planes
                return planes.expand(-1, count, -1, -1)

            unseen = None if hints.unseen is None else framed(hints.unseen, 1)
            hints = replace(hints, change=framed(hints.change), unseen=unseen)
            features = Features.of(image := framed(image), level, hints)
            if precision == "int8":
                planes, memory = quantised_planes(unet, features, _PEAK / 127, None, memory)
            else:
                with TRUE_FLOAT32, fast_precision(image.device, precision != "float32"):
                    planes, memory = unet.planes(
                        features.joined().clamp(-_PEAK, _PEAK), None, memory
                    )
            found = as_correction(planes, image, level)[..., :height, :width]
            return found if channels == 3 else found.mean(1, keepdim=True)

        return correct
