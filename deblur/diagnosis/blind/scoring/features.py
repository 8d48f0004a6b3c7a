"""All that speaks for or against each candidate, gathered on the same patches of the frame."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from statistics import fmean

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.candidate import Candidate, Source
from deblur.diagnosis.blind.scoring.blur_map import SHOWS, BlurMap
from deblur.diagnosis.blind.scoring.blur_map_network import Kind
from deblur.diagnosis.blind.scoring.scorer import DECIBELS, log_errors
from deblur.diagnosis.blind.scoring.spectral import SpectralFit
from deblur.diagnosis.blind.subject import subject_in_focus
from deblur.diagnosis.blind.view import Survey, View
from deblur.diagnosis.periodogram import Periodogram
from deblur.feasibility import kernels
from deblur.ground.threads import concurrently

# Local trails and streaks are judged as one shake is. The simulated pictures have few of either.
_KINDS = (
    (Source.SHAKE, Source.LOCAL, Source.STREAK),
    (Source.ROLL,),
    (Source.SHAPE,),
    (Source.DEFOCUS,),
)
FACTS = 14 + len(_KINDS)
_PATCH, _MOST_PATCHES = 136, 4  # Pixels to a side, and patches along the longer side.
# The scorer knows no longer kernels, and misreads the noise that one of a larger area
# amplifies. So those are scored at a reduced scale.
_LONGEST, _THICKEST = 46, 6.0
_SPECTRA = 2  # The busiest patches, in which a kernel's zeros are sought.


@dataclass(frozen=True, eq=False)
class Patches:
    """Squares all over the frame, `scale` times smaller; `middles` and `side` are at full size."""

    view: View
    middles: list[list[int]]
    side: int
    scale: float
    unblurred: Tensor
    spectra: dict[int, SpectralFit]
    _nats: dict[Candidate, float] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, survey: Survey, scale: float, side: int, most: int) -> "Patches":
        """With the errors that are expected if nothing is done."""
        cell = max(side * scale, max(survey.shape) / most)
        rows, columns = (max(1, round(length / cell + 0.25)) for length in survey.shape)
        view, middles = survey.grid(side, (rows, columns), scale)
        busiest = view.grey.diff(dim=1).square().mean((1, 2)).argsort(descending=True)[:_SPECTRA]
        spectra = {
            n: SpectralFit(Periodogram(view.grey[n, None]), view.noise) for n in busiest.tolist()
        }
        return cls(
            view,
            middles,
            min(round(side * scale), *survey.shape),
            scale,
            log_errors(view, [support.point()] * len(middles)),
            spectra,
        )

    def errors_of(self, candidate: Candidate, each: list[Tensor]) -> Tensor:
        """Their logs, by patch and cell. Depths change within a patch, so each layer is scored."""
        if candidate.field is None or candidate.source is not Source.DEFOCUS:
            return log_errors(self.view, each)
        blur, cells = candidate.field, math.isqrt(self.unblurred.shape[1])
        step = max(1, self.side // cells)
        windows = (
            [range(at - self.side // 2 + step // 2, at + self.side, step)[:cells] for at in middle]
            for middle in self.middles
        )
        weights = torch.stack([blur.weights_in((r, c)) for r, c in windows], 1).flatten(2)
        layers = (support.resized(kernels.trimmed(k).float(), 1 / self.scale) for k in blur.kernels)
        errors = [log_errors(self.view, [layer] * len(self.middles)) for layer in layers]
        return (torch.stack(errors) + weights.float().log()).logsumexp(0)

    def nats_of(self, candidate: Candidate) -> float:
        """How much likelier its zeros make the spectrum, for each frequency."""
        if candidate not in self._nats:
            each = self.kernels_of(candidate)
            self._nats[candidate] = fmean(fit.gain(each[n]) for n, fit in self.spectra.items())
        return self._nats[candidate]

    def kernels_of(self, candidate: Candidate) -> list[Tensor]:
        """One for each patch."""
        return [support.resized(candidate.kernel_at(*at), 1 / self.scale) for at in self.middles]


@dataclass(frozen=True, eq=False)
class Features:
    """Of one picture's candidates."""

    survey: Survey
    blur_map: BlurMap
    _facts: dict[Candidate, list[float]] = field(default_factory=dict, init=False)
    _patches: dict[tuple[float, int, int], Patches] = field(default_factory=dict, init=False)

    @cached_property
    def subject(self) -> NDArray[np.bool_] | None:
        """The cells of one that is in focus."""
        return subject_in_focus(self.survey, self.blur_map)

    def patches_for(self, candidate: Candidate) -> Patches:
        """At the finest scale at which the scorer knows such a kernel."""
        mean = candidate.mean_kernel
        area = 1 / float(mean.square().sum())
        excess = max(1, support.extent(mean) / _LONGEST, area**0.5 / _THICKEST)
        scale = min(
            2 ** (math.ceil(2 * math.log2(excess)) / 2), max(1, min(self.survey.shape) / 48)
        )
        side, most = _PATCH, _MOST_PATCHES
        if candidate.source is Source.ROLL:  # Its kernel changes too fast for the usual patch.
            side, most = (
                min(side, max(side // 2, round(min(self.survey.shape) / scale / 5))),
                2 * most,
            )
        if (key := (scale, side, most)) not in self._patches:
            self._patches[key] = Patches.of(self.survey, *key)
        return self._patches[key]

    def facts(self, candidates: Sequence[Candidate], has_subject: bool) -> Tensor:
        """``(N, FACTS)``. The first is the scorer's own prediction of the gain.

        Sizes saturate at a few pixels, so that what small pictures teach holds for large ones.
        """
        new = [each for each in candidates if each not in self._facts]
        patches = {each: self.patches_for(each) for each in new}
        found = concurrently(lambda each: self._facts_of(each, patches[each]), new)
        self._facts.update(zip(new, found, strict=True))
        sharpest, sharper, softest = map(self.blur_map.quantile, (0.1, 0.3, 0.85))
        common = [
            float(has_subject),
            *(min(1, max(0, math.log2(radius) / 2)) for radius in (sharpest, sharper)),
            min(1, math.log(softest / sharpest) / 2),
        ]
        rows = [[*self._facts[each], *common] for each in candidates]
        return torch.tensor(rows, dtype=torch.float32, device="cpu")

    def _facts_of(self, candidate: Candidate, patches: Patches) -> list[float]:
        blur_map, each = self.blur_map, patches.kernels_of(candidate)
        before, after = patches.unblurred, patches.errors_of(candidate, each)
        by_patch = DECIBELS * (before.logsumexp(1) - after.logsumexp(1))
        total = before.logsumexp((0, 1))
        misfit = math.log((0.5 + candidate.radius) / blur_map.quantile(0.5))
        shaken = blur_map.share_of(Kind.SHAKE, SHOWS)
        return [
            DECIBELS * float(total - after.minimum(before).logsumexp((0, 1))),
            max(-10, DECIBELS * float(total - after.logsumexp((0, 1)))),
            max(-10, float(by_patch.mean())),
            float(by_patch.relu().mean()),
            float((before - total).exp().mul(after < before).sum()),
            math.log1p(30 * max(0, patches.nats_of(candidate))),
            max(0, misfit),
            min(1, max(0, -misfit)),
            1 - shaken if candidate.is_round else shaken,
            math.log1p(100 * float(patches.view.clipped.mean())),
            *(float(candidate.source in kind) for kind in _KINDS),
        ]
