"""Register a frame with the reference, though each has its own blur.

A turn and a shift are searched for by correlation at a thumbnail's size. A homography is then
fitted from coarse to fine by Gauss–Newton (Lucas and Kanade, 1981), with Cauchy's robust weights
against what moved. A blur that differs shifts a frame evenly, which its kernel later takes up.
"""

import math
from dataclasses import replace

import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from deblur.burst.exposure import bracketed_like, white_of
from deblur.burst.frames import Frame, mapped, sampling_grid, scaling, translation
from deblur.feasibility.operators.fourier import (
    from_spectrum,
    to_spectrum,
)
from deblur.formation.raster import Raster

_SIDES = (64, 128, 256, 512)  # At least so many pixels along the longer side.
_TURNS = (0, *(sign * degrees for degrees in range(4, 25, 4) for sign in (1, -1)))
_STEPS, _SETTLED, _OUTLIER = 15, 0.01, 3.0  # Steps; a move in pixels; robust deviations.
_SMOOTHING, _SHADING = 1.2, 8.0  # The band of detail that is matched, in pixels of each level.
_LEAST_OVERLAP = 0.3
_SAME_SCENE, _SHARP_ENOUGH = 0.6, 0.8  # Correlations: at the coarsest level, and to go on finer.
_COMPACT = (
    0.16  # The spread of the edges, over the longer side, under which they show only a shift.
)


class Reference:
    """The frame that the others are brought to."""

    def __init__(self, raster: Raster) -> None:
        self.frame, longest = Frame.still(raster), max(raster.shape)
        self._reductions = sorted(
            {max(1, min(longest // side, min(raster.shape) // 8)) for side in _SIDES}, reverse=True
        )
        self._levels = [_detail(raster.reduced(raster.whole, n)) for n in self._reductions]

    def register(self, raster: Raster) -> Frame | None:
        """None if it shows another scene."""
        frame, homography = Frame.still(raster), None
        for reduction, fixed in zip(self._reductions, self._levels, strict=True):
            moving, scale = _detail(raster.reduced(raster.whole, reduction)), scaling(reduction)
            start = (
                _searched(fixed, moving)
                if homography is None
                else scale.inverse() @ homography @ scale
            )
            found, match = aligned(fixed, moving, start, is_projective=homography is not None)
            if homography is None and not match > _SAME_SCENE:
                return None
            if homography is None or match > _SAME_SCENE:
                homography = scale @ found @ scale.inverse()
            if not match > _SHARP_ENOUGH:  # Finer detail is all blur, and differs.
                break
        assert homography is not None
        frame = bracketed_like(frame.moved(homography), self.frame)
        return frame if frame.exposure == 1 else self._clipped_alike(frame)

    def _clipped_alike(self, frame: Frame) -> Frame:
        """Registered again, since an edge seems to lie elsewhere once it is clipped."""
        step, white = self._reductions[-1], white_of(frame).minimum(white_of(self.frame))
        views = [each.read(self.frame.raster.whole, step) for each in (self.frame, frame)]
        fixed, moving = (image.minimum(white.to(image)) for image, _ in views)
        moving = moving.where(views[1][1], fixed)
        found, _ = aligned(_detail(fixed), _detail(moving), translation(0, 0), is_projective=True)
        frame = frame.moved(scaling(step) @ found @ scaling(step).inverse())
        return bracketed_like(
            replace(Frame.still(frame.raster), homography=frame.homography), self.frame
        )


def aligned(
    fixed: Tensor, moving: Tensor, start: Tensor, *, is_projective: bool
) -> tuple[Tensor, float]:
    """The homography with which `moving` looks most like `fixed`, and their correlation then."""
    height, width = fixed.shape
    half = max(height, width) / 2
    unit = start.new_tensor([[1, 0, -width / 2], [0, 1, -height / 2], [0, 0, half]]) / half
    y, x = torch.meshgrid(
        *(torch.arange(n, device="cpu").double() for n in fixed.shape), indexing="ij"
    )
    u, v = mapped(unit, x, y)
    homography, match, trust = start, 0.0, torch.ones_like(fixed)
    terms = [2, 5] if _is_compact(fixed) else list(range(8 if is_projective else 6))
    for _ in range(_STEPS):
        warped, is_inside = _warped(moving, homography, x, y)
        if is_inside.double().mean() < _LEAST_OVERLAP:
            return start, 0.0
        a, b = fixed[is_inside], warped[is_inside]
        weight = trust[is_inside]
        gain = ((weight * a * a).sum() / (weight * b * b).sum().clamp_min(1e-24)).sqrt()
        error = a - gain * b
        weight = 1 / (1 + (error / (_OUTLIER * 1.48 * error.abs().median() + 1e-12)) ** 2)
        trust[is_inside] = weight
        match = float(torch.cosine_similarity(a * weight.sqrt(), b * weight.sqrt(), 0))
        down, along = (
            half * each[is_inside] for each in torch.gradient((fixed + gain * warped) / 2)
        )
        p, q = u[is_inside], v[is_inside]
        columns = [along * p, along * q, along, down * p, down * q, down]
        columns += [-(along * p + down * q) * each for each in (p, q)]
        jacobian = torch.stack([columns[term] for term in terms])
        normal = (jacobian * weight) @ jacobian.T
        normal += (1e-6 * normal.trace() + 1e-30) * torch.eye(len(normal), device="cpu")
        step = torch.linalg.solve(normal, (jacobian * weight) @ error)
        (change := step.new_zeros(3, 3)).view(-1)[terms] = step
        homography = homography @ (torch.eye(3, device="cpu") + unit.inverse() @ change @ unit)
        if half * step.abs().max() < _SETTLED:
            break
    return homography / homography[2, 2], match


def band_passed(grey: Tensor, smoothing: float = _SMOOTHING) -> Tensor:
    """Without noise and shading, as float64 on the CPU."""
    values = grey.cpu().double().numpy()
    smooth = ndimage.gaussian_filter(values, smoothing)
    return torch.from_numpy(smooth - ndimage.uniform_filter(smooth, round(3 * _SHADING)))


def sharpness(grey: Tensor) -> float:
    """The slopes' mean power over directions, a geometric one: a shake leaves one of them empty."""
    slopes = torch.stack(torch.gradient(band_passed(grey))).flatten(1)
    return float(torch.linalg.det(slopes @ slopes.T).clamp_min(0).sqrt())


def _is_compact(detail: Tensor) -> bool:
    """As a planet's disc is, which would fit any turn, and a blur's as a change of scale."""
    weights = torch.hypot(*torch.gradient(detail)).pow(4)
    places = torch.cartesian_prod(*(torch.arange(n, device="cpu") for n in detail.shape))
    spread = places.T.double().cov(correction=0, aweights=weights.flatten() + 1e-30).trace().sqrt()
    return bool(spread < _COMPACT * max(detail.shape)) and _is_empty(detail)


def _is_empty(detail: Tensor) -> bool:
    return bool(detail.abs().quantile(0.6) < 0.03 * detail.abs().max())


def _detail(image: Tensor) -> Tensor:
    return band_passed(image.mean(0))


def _warped(image: Tensor, homography: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    grid = sampling_grid(*mapped(homography, x, y), image.shape)
    warped = grid_sample(image[None, None], grid[None], "bilinear", "border", align_corners=False)
    return warped[0, 0], grid.abs().amax(-1) < 1


def _searched(fixed: Tensor, moving: Tensor) -> Tensor:
    """The turn and shift of the highest correlation."""
    height, width = fixed.shape
    y, x = torch.meshgrid(
        *(torch.arange(n, device="cpu").double() for n in fixed.shape), indexing="ij"
    )
    centre, canvas = translation(height // 2, width // 2), (2 * height, 2 * width)

    def spectrum(image: Tensor) -> Tensor:
        even = image / (
            image.abs() + image.abs().mean() + 1e-12
        )  # Or one bright thing would decide.
        return to_spectrum(pad(even, (0, width, 0, height)))

    def attempt(degrees: float) -> tuple[float, Tensor]:
        cosine, sine = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        turn = (
            centre
            @ centre.new_tensor([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]])
            @ centre.inverse()
        )
        turned, is_inside = _warped(moving, turn, x, y)
        correlation = from_spectrum(spectrum(turned * is_inside) * target, canvas)
        row, column = divmod(int(correlation.argmax()), canvas[1])
        shift = (row + height) % canvas[0] - height, (column + width) % canvas[1] - width
        return float(correlation.max()), turn @ translation(*shift)

    target = spectrum(fixed).conj()
    return max(
        map(attempt, _TURNS[:1] if _is_compact(fixed) else _TURNS), key=lambda each: each[0]
    )[1]
