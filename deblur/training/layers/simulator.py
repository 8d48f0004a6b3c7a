"""Photographs of layers that move, turn, lie at different depths and cover one another.

A motion is a complex number for each pixel, across + i·down. Everything is done for a whole batch.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from deblur.feasibility.operators.fourier import apply_filter, frequency_radius
from deblur.training import scenes
from deblur.training.layers.sampler import Sampler
from deblur.training.layers.sensor import developed, gaussian_blur
from deblur.training.pool import Pool, draw_patch

_SUBJECT_SHARES = 0.55, 0.2  # Of the pictures have a first and a second one.
_STILL_CAMERA_SHARE, _STILL_SUBJECT_SHARE, _PARALLAX_SHARE = 0.42, 0.15, 0.35
_STORED_VALUES_SHARE = 0.3  # Are blurred after their tone curve, as a mean of video frames is.
_SOFT_SHARE, _BOKEH_SHARE, _GLARE_SHARE, _LAMP_SHARE = 0.35, 0.15, 0.25, 0.08
_PRINT_SHARE, _ANY_KIND_SHARE, _FENCE_SHARE, _IN_FOCUS_SHARE = 0.04, 0.45, 0.1, 0.35
_SLANTED_SHARE, _STREAKED_SHARE = 0.16, 0.4  # Of all textures, and of still pictures.
_WIDEST_DEFOCUS = 12.0  # A radius in pixels.


@dataclass(frozen=True, eq=False)
class Exposures:
    """``(N, C, H, W)`` pictures and their truth, and ``(N, layers, H, W)`` facts, ground first.

    Attributes
    ----------
    coverage
        The share of the exposure for which each layer was seen.
    motions, bends
        The straight motion that is nearest to each path, and the path's width over its length.
    gammas
        The power that takes each picture's values to the light that was blurred.
    """

    blurred: Tensor
    sharp: Tensor
    coverage: Tensor
    motions: Tensor
    bends: Tensor
    gammas: Tensor


@torch.no_grad()
def simulate(draw: Sampler, pool: Pool, side: int, channels: int, longest: float) -> Exposures:
    """With motions of up to about `longest` pixels; or, if that is 0, with a wide aperture."""
    margin = math.ceil(max(0.6 * longest, _WIDEST_DEFOCUS))
    canvas, inner = side + 2 * margin, (..., slice(margin, -margin), slice(margin, -margin))
    gammas = draw.uniform(1.8, 2.4).where(~draw.chance(_STORED_VALUES_SHARE), 1)
    camera = _motion(draw, side, longest) * ~draw.chance(_STILL_CAMERA_SHARE)
    blurred = sharp = torch.zeros(draw.count, channels, side, side, device=draw.device)
    coverage, motions, bends = blurred[:, :0], [], []
    for share in (None, *_SUBJECT_SHARES):
        light = _light(draw, _texture(draw, pool, canvas, channels), gammas)
        alpha, motion = torch.ones_like(light[:, :1]), camera
        if share is not None:
            alpha = _outline(draw, canvas) * draw.chance(share)
            motion = _subject_motion(draw, camera, longest) * alpha.amax((2, 3), keepdim=True)
        elif longest:  # Bokeh that is meant, and so is part of the truth.
            light = _defocused(draw, light, draw.uniform(1, 9) * draw.chance(_BOKEH_SHARE))
        layer, path = torch.cat((alpha * light, alpha), 1), _path(draw, longest)
        seen = _moved(layer, motion, path) if longest else _at_depth(draw, layer)[inner]
        blurred = seen[:, :-1] + (1 - seen[:, -1:]) * blurred
        sharp = layer[inner][:, :-1] + (1 - alpha[inner]) * sharp
        coverage = torch.cat((coverage * (1 - seen[:, -1:]), seen[:, -1:]), 1)
        motions.append(motion)
        bends.append((12 * path.imag.square().mean(1, keepdim=True)).sqrt())
    blurred, sharp = developed(draw, *(each.relu() ** (1 / gammas) for each in (blurred, sharp)))
    return Exposures(blurred, sharp, coverage, torch.cat(motions, 1), torch.cat(bends, 1), gammas)


@torch.no_grad()
def simulate_still(draw: Sampler, pool: Pool, side: int) -> Exposures:
    """Grey pictures in which nothing moved, though many are soft or streaked as if it had."""
    margin = math.ceil(_WIDEST_DEFOCUS)
    crops = [
        draw_patch(draw.random, pool, side + 2 * margin, False, "photographs")
        for _ in range(draw.count)
    ]
    seen = _foreshortened(draw, torch.stack(crops).to(draw.device).clamp(0, 1), _STREAKED_SHARE)
    seen = _defocused(draw, seen, draw.uniform(-6, 9).relu())[..., margin:-margin, margin:-margin]
    whole, gammas = torch.ones_like(seen), torch.ones_like(seen[..., :1, :1])
    return Exposures(*developed(draw, seen, seen), whole, 0j * whole, 0 * gammas, gammas)


def _texture(draw: Sampler, pool: Pool, side: int, channels: int) -> Tensor:
    """A photograph, a page or a façade; some are as soft as a lens leaves them at full size."""
    random = draw.random

    def patch() -> Tensor:
        if random.random() < _PRINT_SHARE:
            printed = (scenes.page, scenes.pattern)[random.integers(2)](random, side)
            return torch.from_numpy(printed).expand(channels, -1, -1)
        if random.random() < _ANY_KIND_SHARE:
            return draw_patch(random, pool, side, channels == 3)
        # The crisper of two, since a photograph's own bokeh is no truth to aim for.
        pair = (draw_patch(random, pool, side, channels == 3, "photographs") for _ in range(2))
        return max(pair, key=lambda each: float(each[0, ::4].diff(2).abs().mean()))

    patches = torch.stack([patch() for _ in range(draw.count)]).to(draw.device).clamp(0, 1)
    patches = _foreshortened(draw, patches, _SLANTED_SHARE)
    return gaussian_blur(patches, draw.uniform(0.3, 1.0) * draw.chance(_SOFT_SHARE)).relu()


def _foreshortened(draw: Sampler, patches: Tensor, share: float) -> Tensor:
    """So many are seen as a road is. Its streaks are sharp, but look like motion."""
    if not (slanted := draw.chance(share)).any():
        return patches
    side, squeeze = patches.shape[-1], draw.log_uniform(1.5, 5)
    turned = _places(side, patches.device) * draw.heading()
    grids = (torch.complex(turned.real, squeeze * (turned.imag + n / 3)) for n in (-1, 0, 1))
    places = (torch.view_as_real(each[:, 0] * (2 / side)) for each in grids)
    views = [grid_sample(patches, each, "bilinear", "reflection", False) for each in places]
    return torch.stack(views).mean(0).where(slanted, patches)


def _light(draw: Sampler, texture: Tensor, gammas: Tensor) -> Tensor:
    """With highlights and lamps beyond white, which leave streaks."""
    light, is_linear = texture**gammas, gammas > 1
    glare = draw.log_uniform(0.5, 8) * draw.chance(_GLARE_SHARE) * is_linear
    points = (draw.normal(1, texture.shape[-1]) - 3.5).relu()
    lamps = gaussian_blur(points, draw.uniform(0.7, 2)).relu() * draw.log_uniform(30, 1500)
    light = light + glare * (light - 0.7).relu()
    return torch.where(draw.chance(_LAMP_SHARE) & is_linear, 0.3 * light + lamps, light)


def _outline(draw: Sampler, side: int) -> Tensor:
    """A body with limbs, as a level set of fractal noise; or the bars of a fence."""
    height = draw.smooth(side, 112) + draw.uniform(0.1, 0.7) * draw.smooth(side, 40)
    height += draw.uniform(0, 0.2) * draw.smooth(side, 12)
    level = height.mean((2, 3), keepdim=True) + draw.uniform(-0.3, 0.8)
    waves = ((_places(side, draw.device) * draw.heading()).real / draw.uniform(3, 14)).cos()
    height = torch.where(draw.chance(_FENCE_SHARE), waves - draw.uniform(0.4, 0.9), height - level)
    slope = torch.hypot(*torch.gradient(height, dim=(2, 3))) + 1e-6
    return (0.5 + height / slope / draw.uniform(1, 2)).clamp(0, 1)


def _motion(draw: Sampler, side: int, longest: float) -> Tensor:
    """A translation through uneven depth, a turn and an approach, and the bending of a body."""
    length, places = longest * draw.uniform(0.4, 0.9), _places(side, draw.device)
    turning = draw.vector() * draw.log_uniform(0.0003, 0.003)
    depth = 1 + (draw.vector() * draw.log_uniform(0.0002, 0.002) * places).real
    bending = torch.complex(*draw.smooth(side, 96, 2).split(1, 1)) * draw.uniform() ** 3 * 0.16
    return length * (draw.heading() * depth + turning * places + bending)


def _subject_motion(draw: Sampler, camera: Tensor, longest: float) -> Tensor:
    """Its own; or the camera's at another depth; or none, as when the camera follows it."""
    own = _motion(draw, camera.shape[-1], longest)
    is_carried = draw.chance(_PARALLAX_SHARE) & (camera[..., :1, :1] != 0)
    carried = camera * draw.uniform(0.4, 1.2) + own * draw.uniform(0, 0.4)
    return carried.where(is_carried, own) * ~draw.chance(_STILL_SUBJECT_SHARE)


def _path(draw: Sampler, longest: float) -> Tensor:
    """``(N, instants, 1, 1)`` factors of a motion. Their principal axis is that of -½ to ½.

    It bends and changes pace by Legendre's polynomials. With few instants it leaves ghosts.
    """
    instants = max(7, math.ceil(longest * draw.random.uniform(0.45, 1)))
    times = (torch.arange(instants, device=draw.device).view(-1, 1, 1) + 0.5) / instants * 2 - 1
    tremor = draw.uniform(-0.6, 1).relu() ** 3 * 0.6 + draw.uniform(0, 0.06)
    terms = (torch.special.legendre_polynomial_p(times, n) / (n - 1) for n in (2, 3, 4))
    path = times + tremor * torch.stack([draw.vector() * term for term in terms]).sum(0)
    path = path - path.mean(1, keepdim=True)
    path = path / path.square().mean(1, keepdim=True).sgn().sqrt()
    return path / (12 * path.real.square().mean(1, keepdim=True)).sqrt()


def _moved(layer: Tensor, motion: Tensor, path: Tensor) -> Tensor:
    """The mean over the path of a layer's middle part."""
    side, canvas = motion.shape[-1], layer.shape[-1]
    margin, moving = (canvas - side) // 2, motion.flatten(1).any(1)
    seen = layer[..., margin:-margin, margin:-margin].clone()
    if moving.any():
        layer, scaled = layer[moving], motion[moving, 0] * (2 / canvas)
        places = _places(side, layer.device) * (2 / canvas)
        grids = (torch.view_as_real(places + scaled * at) for at in path[moving].unbind(1))
        warps = (grid_sample(layer, each, "bilinear", "border", False) for each in grids)
        seen[moving] = sum(warps, seen.new_zeros(())) / path.shape[1]
    return seen


def _at_depth(draw: Sampler, layer: Tensor) -> Tensor:
    """Out of focus, by a radius that changes across a slanted layer."""
    radii = draw.log_uniform(1, _WIDEST_DEFOCUS) * ~draw.chance(_IN_FOCUS_SHARE)
    near, far = (_defocused(draw, layer, each) for each in (radii, radii * draw.uniform(0.6, 1)))
    side = layer.shape[-1]
    return near.lerp(
        far, (0.5 + (_places(side, draw.device) * draw.heading()).real / side).clamp(0, 1)
    )


def _defocused(draw: Sampler, planes: Tensor, radii: Tensor) -> Tensor:
    """By a disk with a soft rim, whose transfer function is 2·J₁(x)/x."""
    phases = 2 * math.pi * radii * frequency_radius(planes.shape[2:], planes) + 1e-3
    softening = (-((draw.uniform(0.03, 0.25) * phases) ** 2) / 2).exp()
    return apply_filter(planes, 2 * torch.special.bessel_j1(phases) / phases * softening)


def _places(side: int, device: torch.device) -> Tensor:
    """Of each pixel, from the middle."""
    steps = torch.arange(side, device=device) - (side - 1) / 2
    return steps + 1j * steps[:, None]
