"""Convolution a few planes at a time, so that a CPU works within its cache."""

from collections.abc import Sequence
from types import EllipsisType

import torch
from torch import Tensor

from deblur.feasibility.operators.fourier import from_spectrum, to_spectrum

Slab = tuple[EllipsisType | slice, ...]

_CACHED_VALUES = 140_000


class SlabFilter:
    """`load` each of the `slabs`, `convolve`, and then `read` each. A picture is a single slab.

    Between those steps only the planes' own spectra are held, so whatever a caller does to a slab
    between reading it and loading it again needs no array of the volume's size.
    """

    def __init__(self, transfer: Tensor, shape: Sequence[int]) -> None:
        self._plane, self._is_volume = tuple(shape[-2:]), len(shape) == 5
        self._spectra = transfer.new_empty(*shape[:-1], transfer.shape[-1])
        self.slabs: list[Slab] = [(...,)]
        self._responses: list[tuple[Slab, Tensor]] = [((...,), transfer)]
        if self._is_volume and transfer.device.type == "cpu":
            depth, height, width = shape[-3:]
            self.slabs = [(..., z, slice(None), slice(None)) for z in _cuts(depth, height * width)]
            strips = [(..., y, slice(None)) for y in _cuts(height, depth * width)]
            # A transform along z returns its result with z innermost in memory.
            turned = transfer.movedim(-3, -1).contiguous().movedim(-1, -3)
            self._responses = [(strip, turned[strip]) for strip in strips]

    def load(self, slab: Slab, values: Tensor | None) -> None:
        """None stands for zeros."""
        self._spectra[slab] = 0 if values is None else to_spectrum(values)

    def convolve(self, *, adjoint: bool = False) -> None:
        """Filter what was loaded."""
        for strip, transfer in self._responses:
            part, response = self._spectra[strip], transfer.conj() if adjoint else transfer
            if self._is_volume:
                part.copy_(torch.fft.ifft(torch.fft.fft(part, dim=-3).mul_(response), dim=-3))
            else:
                part.mul_(response)

    def read(self, slab: Slab) -> Tensor:
        """That part of the result."""
        return from_spectrum(self._spectra[slab], self._plane)


def _cuts(length: int, values_each: int) -> list[slice]:
    step = max(1, _CACHED_VALUES // values_each)
    return [slice(start, start + step) for start in range(0, length, step)]
