"""A batch of scenes, each a ground and the subjects that cover it."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from deblur.formation.tone import SRGB
from deblur.training import scenes
from deblur.training.pool import Pool, draw_patch
from deblur.training.simulator.blurs import defocus, gaussian_blur, places
from deblur.training.simulator.sampler import Sampler

_STORED_VALUES_SHARE = 0.3  # Are blurred after their tone curve, as a mean of video frames is.
_SRGB_GAMMA = 2.2
# Shares of the textures.
_PRINT, _ANY_KIND, _SOFT, _RULED, _VIVID, _DARK = 0.06, 0.45, 0.35, 0.08, 0.08, 0.06
_GLARE, _LAMPS, _FENCE = 0.25, 0.12, 0.1


@dataclass(frozen=True, eq=False)
class Tone:
    """Where a picture `is_linear`, what was blurred is sRGB's light to a power."""

    is_linear: Tensor
    powers: Tensor

    @classmethod
    def drawn(cls, draw: Sampler) -> Self:
        """As cameras differ."""
        return cls(~draw.chance(_STORED_VALUES_SHARE), draw.uniform(0.82, 1.1))

    @classmethod
    def exact(cls, draw: Sampler, is_linear: bool) -> Self:
        """sRGB's light for all the pictures, or their stored values."""
        return cls(draw.chance(is_linear), draw.uniform(1, 1))

    @property
    def gammas(self) -> Tensor:
        """The plain powers that are most like it."""
        return (_SRGB_GAMMA * self.powers).where(self.is_linear, 1)

    def to_light(self, values: Tensor) -> Tensor:
        """Of values that are not negative."""
        return (SRGB.to_light(values) ** self.powers).where(self.is_linear, values)

    def from_light(self, light: Tensor) -> Tensor:
        """The inverse of `to_light`."""
        return SRGB.from_light(light.relu() ** (1 / self.powers)).where(self.is_linear, light)


@dataclass(frozen=True, eq=False)
class Scene:
    """``(N, C + 1, S, S)`` layers of light times cover, and of that cover; the ground is first."""

    layers: list[Tensor]
    tone: Tone

    @classmethod
    def drawn(
        cls,
        draw: Sampler,
        pool: Pool,
        side: int,
        channels: int,
        subjects: tuple[float, ...] = (),
        *,
        tone: Tone | None = None,
        bokeh: float = 0.12,
        slanted: float = 0.16,
    ) -> Self:
        """The numbers are shares: of scenes with each subject, with a soft ground, seen aslant."""
        tone, layers = tone or Tone.drawn(draw), []
        for share in (None, *subjects):
            light = _lit(draw, _textures(draw, pool, side, channels, slanted), tone)
            if share is None:
                cover = torch.ones_like(light[:, :1])
                light = defocus(draw, draw.uniform(1, 9) * draw.chance(bokeh))(light).relu()
            else:
                cover = _outline(draw, side) * draw.chance(share)
            layers.append(torch.cat((cover * light, cover), 1))
        return cls(layers, tone)


def _textures(draw: Sampler, pool: Pool, side: int, channels: int, slanted: float) -> Tensor:
    """Some are as soft as a lens leaves them at full size."""
    patches = torch.stack([_texture(draw, pool, side, channels) for _ in range(draw.count)])
    patches = _foreshortened(draw, patches.to(draw.device), slanted)
    grey = patches.mean(1, keepdim=True)
    patches = grey.lerp(patches, draw.uniform(2, 4).where(draw.chance(_VIVID), 1))
    deepened = (patches - grey.mean((2, 3), keepdim=True)) * draw.uniform(1.5, 4)
    patches = deepened.where(draw.chance(_DARK), patches).clamp(0, 1)
    return gaussian_blur(patches, draw.uniform(0.3, 1.0) * draw.chance(_SOFT)).relu()


def _texture(draw: Sampler, pool: Pool, side: int, channels: int) -> Tensor:
    """A photograph, a page or a façade; now and then with a thin line, such as a wire."""
    random = draw.random
    if random.random() < _PRINT:
        printed = (scenes.page, scenes.page, scenes.pattern)[random.integers(3)](random, side)
        return torch.from_numpy(printed).expand(channels, -1, -1)
    if random.random() < _ANY_KIND:
        patch = draw_patch(random, pool, side, channels == 3)
    else:  # The crisper of two, since a photograph's own bokeh is no truth to aim for.
        pair = (draw_patch(random, pool, side, channels == 3, "photographs") for _ in range(2))
        patch = max(pair, key=lambda each: float(each[0, ::4].diff(2).abs().mean()))
    if random.random() < _RULED:
        start, turned = int(random.integers(side - 2)), patch.mT if random.random() < 0.5 else patch
        line = turned[:, start : start + random.choice([1, 2])]
        line.mul_(random.uniform(0, 0.3)).add_(random.choice([0, 0, 0.7]))
    return patch


def _foreshortened(draw: Sampler, patches: Tensor, share: float) -> Tensor:
    """So many are seen as a road is. Its streaks are sharp, but look like motion."""
    if not (slanted := draw.chance(share)).any():
        return patches
    side, squeeze = patches.shape[-1], draw.log_uniform(1.5, 5)
    turned = places(side, patches.device) * draw.heading()
    spots = (torch.complex(turned.real, squeeze * (turned.imag + n / 3)) for n in (-1, 0, 1))
    grids = (torch.view_as_real(each[:, 0] * (2 / side)) for each in spots)
    views = [grid_sample(patches, each, "bilinear", "reflection", False) for each in grids]
    return torch.stack(views).mean(0).where(slanted, patches)


def _lit(draw: Sampler, textures: Tensor, tone: Tone) -> Tensor:
    """With highlights and lamps beyond white, which leave streaks."""
    light = tone.to_light(textures)
    glare = draw.log_uniform(0.5, 20) * draw.chance(_GLARE) * tone.is_linear
    points = (draw.normal(1, textures.shape[-1]) - 3.5).relu()
    points = points * (0.3 * draw.normal(textures.shape[1])).exp()
    lamps = gaussian_blur(points, draw.uniform(0.7, 2)).relu() * draw.log_uniform(30, 1500)
    light = light + glare * (light - 0.7).relu()
    night = draw.uniform(0.05, 0.5) * light + lamps
    return night.where(draw.chance(_LAMPS) & tone.is_linear, light)


def _outline(draw: Sampler, side: int) -> Tensor:
    """A body with limbs, as a level set of fractal noise; or the bars of a fence."""
    height = draw.smooth(side, 112) + draw.uniform(0.1, 0.7) * draw.smooth(side, 40)
    height += draw.uniform(0, 0.2) * draw.smooth(side, 12)
    level = height.mean((2, 3), keepdim=True) + draw.uniform(-0.3, 0.8)
    waves = ((places(side, draw.device) * draw.heading()).real / draw.uniform(3, 14)).cos()
    height = torch.where(draw.chance(_FENCE), waves - draw.uniform(0.4, 0.9), height - level)
    slope = torch.hypot(*torch.gradient(height, dim=(2, 3))) + 1e-6
    return (0.5 + height / slope / draw.uniform(1, 2)).clamp(0, 1)
