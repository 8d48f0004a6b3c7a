"""The cepstrum round each cell. A straight motion leaves a trough at its own vector."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from deblur.feasibility.operators.fourier import power
from deblur.feasibility.operators.gradient import gradient_power
from deblur.formation.neighbourhoods import box_mean

STRIDE, REACH = 24, 40
"""In pixels: a cell's side, and the longest lag each way."""

ABOVE = 4
"""A cepstrum is even, so only so many rows of lags above zero are kept."""

PLANES = 9
"""Three kinds, each in a small window, in a large one, and over the neighbouring cells."""

_WINDOWS, _NEIGHBOURHOOD = (56, 96), 1.6  # Sides in pixels, and a deviation in cells.
_SQUEEZE = 0.25  # Values are held under its inverse.
_ROUNDING = 1e-3  # The deviation that 8 bits add.
_FAINT_DETAIL, _TYPICAL = 0.004, 0.025  # Of the Laplacian, and of a trough.


def local_cepstra(grey: Tensor) -> Tensor:
    """``(rows, columns, PLANES, ABOVE + REACH + 1, 2 · REACH + 1)``, for an ``(H, W)`` picture."""
    wide, side = pad(grey[None], [1] * 4, "replicate"), _WINDOWS[1]
    detail = wide[:, 1:-1].diff(2, 2) + wide[:, :, 1:-1].diff(2, 1)
    # At even contrast, a sharp edge at the side of a window does not drown a faint smear.
    spread = box_mean(detail.abs(), 7)
    planes, before = torch.cat((detail, detail / (spread + _FAINT_DETAIL))), (side - STRIDE) // 2
    room = [n for length in grey.shape[::-1] for n in (before, before + -length % STRIDE)]
    windows = pad(planes, room).unfold(1, side, STRIDE).unfold(2, side, STRIDE)
    counts, tapers = windows.shape[1:3], torch.stack([_taper(n, grey) for n in _WINDOWS])
    found = grey.new_empty(*counts, PLANES, ABOVE + REACH + 1, 2 * REACH + 1)
    for row, each in enumerate(windows.unbind(1)):
        found[row, :, :6] = _cepstra(each[:, :, None] * tapers)
    down, along = (_averaging(count, grey) for count in counts)
    near = torch.tensordot(down, found[:, :, 3:6], 1)
    found[:, :, 6:] = 2 * (along @ near.flatten(2)).view_as(near)
    return found.div_(found.abs().mul_(_SQUEEZE).add_(_TYPICAL))


def _cepstra(windows: Tensor) -> Tensor:
    """Of the gradient's power: down to the rounding, of its strong part, and at even contrast."""
    roughness = gradient_power(windows).clamp_min(1e-3)
    plain, even = power(torch.fft.rfft2(windows)) / roughness
    floor = 1e-9 + 0.3 * plain.mean((-2, -1), keepdim=True)
    logs = torch.stack((plain + _ROUNDING**2 * roughness, plain + floor, even + 1e-3), 2).log_()
    cepstra: Tensor = torch.fft.irfft2(logs).flatten(1, 2)
    cepstra[..., 0, 0] = cepstra[..., 0, 0] / 100 + 0.1  # The contrast, on the scale of the rest.
    return cepstra.roll((ABOVE, REACH), (-2, -1))[..., : ABOVE + REACH + 1, : 2 * REACH + 1]


def _taper(side: int, like: Tensor) -> Tensor:
    """A sine window of unit energy, in the middle of the largest."""
    sine = ((torch.arange(side, device=like.device) + 0.5) * math.pi / side).sin().to(like)
    sine = pad(sine / sine.norm(), [(_WINDOWS[1] - side) // 2] * 2)
    return sine[:, None] * sine


def _averaging(count: int, like: Tensor) -> Tensor:
    places = torch.arange(count, device=like.device).to(like)
    return (-((places[:, None] - places) / _NEIGHBOURHOOD).square() / 2).softmax(1)
