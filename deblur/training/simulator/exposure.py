"""Photograph a scene: blur each layer, let the nearer cover the farther, and record the sum."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from deblur.formation.noise import Noise
from deblur.training.pool import Pool
from deblur.training.simulator.blurs import WIDEST_DEFOCUS, Blur, Movement, middle, slanted_defocus
from deblur.training.simulator.camera import Camera, Laboratory
from deblur.training.simulator.sampler import Sampler
from deblur.training.simulator.scene import Scene, Tone

_SUBJECT_SHARES = 0.55, 0.2  # Of the pictures have a first and a second one.
_STILL_CAMERA_SHARE = 0.42


@dataclass(frozen=True, eq=False)
class Exposures:
    """``(N, C, H, W)`` pictures, and their truth, which may pass white.

    `coverage` is ``(N, layers, H, W)``: the share of the exposure for which each layer was seen.
    """

    blurred: Tensor
    sharp: Tensor
    coverage: Tensor
    noise: Noise
    tone: Tone


@torch.no_grad()
def expose(
    draw: Sampler,
    scene: Scene,
    blurs: Sequence[Blur],
    side: int,
    camera: Camera | Laboratory | None = None,
) -> Exposures:
    """The middle `side` of a scene under a blur for each layer; by default with any camera."""
    blurred = sharp = torch.zeros_like(middle(scene.layers[0][:, :-1], side))
    coverage, camera = sharp[:, :0], camera or Camera.drawn(draw, sharp.shape[1])
    for layer, blur in zip(scene.layers, blurs, strict=True):
        seen, still = middle(blur(layer), side), middle(layer, side)
        blurred = seen[:, :-1] + (1 - seen[:, -1:]) * blurred
        sharp = still[:, :-1] + (1 - still[:, -1:]) * sharp
        coverage = torch.cat((coverage * (1 - seen[:, -1:]), seen[:, -1:]), 1)
    blurred, sharp = (camera.developed(scene.tone.from_light(x)) for x in (blurred, sharp))
    return Exposures(camera.recorded(draw, blurred), sharp, coverage, camera.noise, scene.tone)


def in_motion(
    draw: Sampler, pool: Pool, side: int, channels: int, longest: float
) -> tuple[Exposures, list[Movement]]:
    """The camera and the subjects may each move, by up to about `longest` pixels."""
    canvas = side + 2 * math.ceil(0.6 * longest)
    scene = Scene.drawn(draw, pool, canvas, channels, _SUBJECT_SHARES)
    ground = Movement.drawn(draw, side, longest, _STILL_CAMERA_SHARE)
    covers = (layer[:, -1:].amax((2, 3), keepdim=True) > 0 for layer in scene.layers[1:])
    movements = [ground, *(ground.of_subject(draw, longest, each) for each in covers)]
    return expose(draw, scene, movements, side), movements


def in_depth(draw: Sampler, pool: Pool, side: int, channels: int) -> Exposures:
    """Under a wide aperture."""
    scene = Scene.drawn(draw, pool, side + 2 * WIDEST_DEFOCUS, channels, _SUBJECT_SHARES, bokeh=0)
    return expose(draw, scene, [slanted_defocus(draw) for _ in scene.layers], side)
