"""All that it takes to restore any window under one kernel. It holds no pixels."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from deblur.diagnosis.blind.support import extent
from deblur.diagnosis.observation import Sample
from deblur.priors.method import Method
from deblur.restoration import tiles
from deblur.restoration.despeckle import despeckled
from deblur.restoration.hues import without_false_hues
from deblur.restoration.likelihoods import Likelihood, Solved
from deblur.restoration.verifier import safe_share

_LEAST_MARGIN = 16  # Pixels.


class ChannelGroup(NamedTuple):
    """Channels that are restored together."""

    channels: slice
    likelihood: Likelihood
    method: Method


@dataclass(frozen=True, eq=False)
class Recipe:
    """The kernel and the least `noise` are those of the image once `reduction` times smaller."""

    kernel: Tensor
    groups: list[ChannelGroup]
    noise: float
    reduction: int = 1
    is_doubted: bool = False
    has_narrow_margins: bool = False
    most_pixels = math.inf

    @cached_property
    def margins(self) -> list[int]:
        """Those of a tile, down and across, in reduced pixels."""
        margins = tiles.margins(self.kernel, self.noise, self.has_narrow_margins)
        if not self.is_doubted:
            return margins
        # An estimated kernel's own error outweighs the far echoes of a tile's edge.
        return [min(margin, extent(self.kernel) + _LEAST_MARGIN) for margin in margins]

    def tile_within(self, canvas: int, planes: int) -> int:
        """The side of the tiles that fill a canvas of so many pixels each way."""
        if self.kernel.ndim == 2:
            return tiles.within_canvas(canvas, self.kernel, self.margins, self.reduction)
        copies = self.groups[0].method.copies
        return tiles.within_volume(canvas**2 / copies, self.kernel, self.margins, planes)

    def restore(self, sample: Sample, circular: bool) -> Solved:
        """The scene behind a reduced window, as the levels would have normalised it."""
        solved = self._solved(sample, circular)
        if solved.residual is None:
            return solved
        share = safe_share(sample.image, solved.scene, solved.residual, self.kernel)
        scene = solved.scene
        if len(scene) == 3 and len(self.groups) == 1:
            scene = without_false_hues(
                sample.image, scene, solved.residual, extent(self.kernel) // 2
            )
        return Solved(scene, solved.light, share)

    def _solved(self, sample: Sample, circular: bool) -> Solved:
        sample = replace(sample, image=despeckled(sample.image, self.kernel, self.reduction))
        # Channels in no group are constant. A volume is too large to copy for nothing.
        is_one_group = [group.channels for group in self.groups] == [slice(None)]
        scene = sample.image if is_one_group else sample.image.clone()
        kernel = self.kernel.to(scene.dtype).to(scene.device)
        residual = None
        for channels, likelihood, method in self.groups:
            part = sample.of_channels(channels).for_kernel(kernel)
            found = likelihood.solve(part, kernel, circular, method)
            if is_one_group:
                return found.mapped(lambda each: each.reshape(scene.shape))
            scene[channels] = found.scene
            if found.residual is not None:
                residual = torch.zeros_like(scene) if residual is None else residual
                residual[channels] = found.residual
        return Solved(scene, residual=residual)
