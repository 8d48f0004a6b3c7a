"""Split a scene into its lamps and the rest, so that a prior sees only what it knows.

The observation is b = g(clip(A(D + S))), for the tone curve g, a dim layer D and a sparse layer S
of highlights, both non-negative linear light with no upper bound. Richardson–Lucy finds S: its
updates multiply, so a lamp soon reaches a hundred times white, and a clipped pixel only bounds it
from below. That leaves the problem b′ = g(g⁻¹(b) − AS) for D, in which a pixel is believed less the
more of its light came from S.

Keeping the bright part's errors from the dim part follows Whyte, Sivic and Zisserman, "Deblurring
shaken and partially saturated images" (2011), checked against their code. They drop every pixel
that a highlight reaches, and have no prior.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from deblur.feasibility.kernels import gaussian
from deblur.feasibility.operators.fourier import (
    apply_filter,
    from_spectrum,
    plane_shape,
    to_spectrum,
    transfer_function,
)
from deblur.formation.deconvolution import Deconvolution
from deblur.formation.evidence import Evidence
from deblur.formation.neighbourhoods import dilated, local_mean
from deblur.formation.tone import Curve

# All light is in units of white.
_CLIPPED = 0.9  # JPEG ripples round white, so a pixel this bright may have been clipped.
_DARK = 0.002  # Added above and below each ratio, so that noise in the shadows does not grow.
# Light is a highlight above so many times its surroundings' plus a margin, or so many times white.
# Lower limits leave fewer ghosts of lamps, but lose the detail beside anything bright.
_CONTRAST, _MARGIN, _BEYOND_WHITE = 7.0, 0.05, 3.0
_MARGIN_PER_NOISE = 5.0  # Richardson–Lucy turns noise into speckle, which is no lamp.
_SURROUNDINGS = 16  # Pixels to a side of the cells that they are measured in.
_PROBING_ITERATIONS, _PROBED_EXCESS = 6, 1.3  # A scene with nothing so far above that has no lamps.
_PEAK_WIDTH = 0.7  # Pixels over which a peak must hold; a single one may be noise.
_HIDDEN = 0.9  # A point that sends this share of its light to clipped pixels is taken for white.
_RIM = 2  # Pixels round a highlight's peak that belong to it.
_LAYER_ERROR = 0.3  # The relative error of AS. More loses detail near streaks; less leaves ghosts.
_LEAST_WEIGHT, _MOST_WEIGHT = 0.1, 0.9  # Weights beyond these become 0 and 1, which solve faster.
_HUE_WIDTH = 3.0  # Pixels over which a lamp's colour is evened out; JPEG stores it no finer.


@dataclass(frozen=True, eq=False)
class _Identity(Curve):
    """For a blur of the values as they are stored."""

    def to_light(self, values: Tensor) -> Tensor:
        return values

    def from_light(self, light: Tensor) -> Tensor:
        return light

    def slope(self, values: Tensor) -> Tensor:
        return torch.ones_like(values)


@dataclass(frozen=True, eq=False)
class Layers:
    """The problem of the `dim` layer; and on its canvas, any `highlights`.

    `least` is the light that the dim layer has beneath them, where the data say nothing of it.
    """

    dim: Deconvolution
    highlights: Tensor | None = None
    least: Tensor | None = None

    def scene(self, dim: Tensor) -> Tensor:
        """Both layers, from the dim one's solution within the frame."""
        if self.highlights is None or self.least is None:
            return dim
        light, curve = self.highlights, self.dim.curve or _Identity()
        grey = light.mean(1, keepdim=True)
        hue = smoothed(light, _HUE_WIDTH).relu_() / smoothed(grey, _HUE_WIDTH).clamp_min_(1e-4)
        beneath = curve.to_light(dim).maximum(self.dim.crop(self.least))
        return curve.from_light(beneath + self.dim.crop(grey * hue))


@torch.no_grad()
def separated(problem: Deconvolution, iterations: int, has_wide_lamps: bool = False) -> Layers:
    """By so many steps of Richardson–Lucy. A picture with no lamps costs only a short probe.

    If no lamp can be as narrow as a pixel, as in a large photograph, that is made at half size.
    """
    evidence = problem.evidence or Evidence(torch.ones_like(problem.observation[:, :1]))
    if problem.curve is None and evidence.floor is None:
        return Layers(problem)
    curve = problem.curve or _Identity()
    light = curve.to_light(problem.observation).clamp_min(0)
    recorded, clipped = evidence.weight > 0, torch.zeros_like(light, dtype=torch.bool)
    white = curve.to_light((1 - curve.black) / curve.span * light.new_ones(())).max()
    for bound in (evidence.floor, evidence.ceiling):  # A comparison is faster than `isfinite`.
        recorded = recorded if bound is None else recorded | (bound.abs() < torch.inf)
    if evidence.floor is not None:
        white = (light * (evidence.floor > -torch.inf)).max()
        clipped = recorded & (light > _CLIPPED * white)
    limit = _BEYOND_WHITE * white
    if problem.curve is not None:
        margin = _MARGIN + _MARGIN_PER_NOISE * problem.noise * curve.span
        limit = (_CONTRAST * _surroundings(light) + margin.amax(1, keepdim=True)).minimum(limit)
    brightest = [each.amax(1, keepdim=True) for each in (light, recorded, clipped)]
    probe = _probed_at_half_size if has_wide_lamps else _probed
    if not problem.crop(probe(problem.transfer, *brightest) / limit).max() > _PROBED_EXCESS:
        return Layers(problem)
    scene = _richardson_lucy(problem.transfer, iterations, light, recorded, clipped)
    is_lamp = dilated(1.0 * (smoothed(scene, _PEAK_WIDTH) > limit).any(1, keepdim=True), _RIM)
    highlights = is_lamp * (scene - limit.minimum(white)).relu_()
    dim = scene - highlights
    is_hidden = apply_filter(clipped.to(light), problem.transfer.conj()) > _HIDDEN
    least = torch.where(is_hidden, white, dim.where(highlights > 0, -torch.inf))
    rest = _without(problem, evidence, light, highlights, dim)
    return Layers(rest, highlights, least)


def _probed(transfer: Tensor, light: Tensor, recorded: Tensor, clipped: Tensor) -> Tensor:
    return _richardson_lucy(transfer, _PROBING_ITERATIONS, light, recorded, clipped)


def _probed_at_half_size(transfer: Tensor, *planes: Tensor) -> Tensor:
    shape = plane_shape(planes[0])
    kernel, light, recorded, clipped = (
        avg_pool2d(each.to(planes[0]), 2, ceil_mode=True)
        for each in (from_spectrum(transfer, shape).view(-1, 1, *shape), *planes)
    )
    scene = _probed(to_spectrum(4 * kernel), light, recorded == 1, clipped > 0)
    return interpolate(scene, shape)


def _richardson_lucy(
    transfer: Tensor, iterations: int, light: Tensor, recorded: Tensor, clipped: Tensor
) -> Tensor:
    """x ← x·(1 + Aᵀ(b/Ax − 1)) over the recorded pixels, with b/Ax at least 1 at clipped ones.

    Biggs and Andrews's extrapolation is taken in the logarithm, which keeps x positive.
    """
    adjoint, lifted = transfer.conj().resolve_conj(), light + _DARK
    weight, least = recorded.to(light.dtype), clipped.to(light.dtype) - 1
    scene = ahead = light.clamp_min(_DARK)
    former = torch.zeros_like(light)
    for _ in range(iterations):
        excess = (lifted / apply_filter(ahead, transfer).relu_().add_(_DARK)).sub_(1)
        excess = excess.clamp_min_(least).mul_(weight)
        change = apply_filter(excess, adjoint).clamp_min_(-0.95).mul_(ahead)
        agreement = (change * former).sum() / former.square().sum().clamp_min(1e-30)
        before, scene, former = scene, ahead + change, change
        growth = (scene / before.clamp_min(1e-6)).clamp_(0.5, 2)
        ahead = growth.log2_().mul_(agreement.clamp(0, 0.97)).exp2_().mul_(scene)
    return scene


def _without(
    problem: Deconvolution, evidence: Evidence, light: Tensor, highlights: Tensor, dim: Tensor
) -> Deconvolution:
    """A pixel's weight is its noise's variance in the dim layer, over that of all its errors."""
    curve = problem.curve or _Identity()
    streaks = apply_filter(highlights, problem.transfer).relu_()
    error = _LAYER_ERROR * dilated(streaks.amax(1, keepdim=True), 1)
    rest = curve.from_light((light - streaks).relu_())
    guess = curve.from_light(apply_filter(dim, problem.transfer))
    noise = problem.noise * curve.span
    without, within = (
        (noise * curve.slope(values)).square()
        for values in (rest.maximum(guess), problem.observation.maximum(guess))
    )
    share = without / (within + error.square())
    is_clear = share > _MOST_WEIGHT
    weight = evidence.weight * share.masked_fill(is_clear, 1) * (share > _LEAST_WEIGHT)
    floor = evidence.floor
    if floor is not None:  # What the highlights may not have explained of a clipped pixel.
        bound = curve.from_light((light - streaks - 2 * error).relu_())
        floor = bound.where(floor.isfinite(), -torch.inf)
    observed = problem.observation + rest - curve.from_light(light)  # Noise below black stays.
    evidence = Evidence(weight, floor, evidence.ceiling)
    observed = observed.where(weight > 0, evidence.bounded(guess))
    return replace(problem, observation=observed, evidence=evidence)


def _surroundings(light: Tensor) -> Tensor:
    """The local geometric mean of the brightest channel, which thin streaks hardly raise."""
    logs = avg_pool2d(light.amax(1, keepdim=True).add(_DARK).log_(), _SURROUNDINGS, ceil_mode=True)
    logs = local_mean(logs, 3) if min(logs.shape[2:]) > 2 else logs
    return interpolate(logs, plane_shape(light), mode="bilinear").exp_()


def smoothed(images: Tensor, width: float) -> Tensor:
    """Under a Gaussian of that deviation, circularly."""
    side = min(max(3, int(6 * width) | 1), min(plane_shape(images)))
    return apply_filter(
        images, transfer_function(gaussian(width, side).to(images), images.shape[2:])
    )
