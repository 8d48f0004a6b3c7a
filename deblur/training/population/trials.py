"""A case's candidates and what each really gains, cached to measure a scorer in minutes."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import torch
from safetensors import safe_open
from safetensors.torch import save
from torch import Tensor

from deblur.arrays import ArrayLayout
from deblur.diagnosis.blind.candidate import Candidate, Source
from deblur.diagnosis.blind.estimate import proposed
from deblur.diagnosis.blind.scoring.blur_map import BlurMap
from deblur.diagnosis.blind.scoring.evidence import Evidence, Patches
from deblur.diagnosis.blind.scoring.verifier import at_strength, safe_strength
from deblur.diagnosis.blind.subject import subject_in_focus
from deblur.diagnosis.blind.support import extent
from deblur.diagnosis.blind.view import Survey, View
from deblur.diagnosis.defects.detect import Defects
from deblur.files.disk import atomic_write
from deblur.operators.varying import VaryingBlur
from deblur.tone import Curve
from deblur.training.population.cases import KINDS, SIDE, Case, draw_case
from deblur.training.scenes import Picture
from deblur.training.scorer.candidates import aligned, restored

_UNSEEN_ERROR = 3e-5  # A mean square, at unit range.


@dataclass(frozen=True, eq=False)
class Trial:
    """`gains` are in decibels. A picture that is plainly sharp has no candidates."""

    kind: str
    picture: Picture
    candidates: list[Candidate]
    gains: list[float]

    @classmethod
    def cached(cls, folder: Path, photographs: Sequence[Picture], seed: int, case: int) -> Self:
        """Simulated now, unless `folder` has it."""
        path, kind = folder / f"case-{seed}-{case}.safetensors", KINDS[case % len(KINDS)]
        if not path.exists():
            random = np.random.default_rng([seed, case])
            photograph = photographs[int(random.integers(len(photographs)))]
            cls._of(kind, draw_case(random, photograph, kind))._write(path)
        with safe_open(path, "pt") as file:
            listed, candidates = json.loads(file.metadata()["candidates"]), []
            for n, (name, source, _) in enumerate(listed):
                kernels, weights = (file.get_tensor(f"{n}/{x}") for x in ("kernels", "weights"))
                field = VaryingBlur(kernels, weights, (SIDE, SIDE))
                found = Candidate.varying(field, name, Source(source))
                candidates.append(found if len(kernels) > 1 else replace(found, field=None))
            picture = file.get_tensor("picture").numpy()
        return cls(kind, picture, candidates, [gain for *_, gain in listed])

    @cached_property
    def evidence(self) -> Evidence:
        """As an estimate would gather it."""
        raster = ArrayLayout(self.picture).rasters(None)[0]
        survey = Survey(Defects.of(raster, None, None).under(None).observation, raster.whole)
        return Evidence(survey, BlurMap.of(survey))

    @classmethod
    @torch.no_grad()
    def _of(cls, kind: str, case: Case) -> Self:
        empty = cls(kind, case.picture, [], [])
        survey, blur_map = empty.evidence.survey, empty.evidence.blur_map
        if blur_map.is_plainly_sharp:
            return empty
        candidates = proposed(survey, blur_map, subject_in_focus(survey, blur_map), SIDE // 4)
        gains = [_gain(x, empty.evidence.patches_for(x), case) for x in candidates]
        return cls(kind, case.picture, candidates, gains)

    def _write(self, path: Path) -> None:
        tensors, listed = {"picture": torch.from_numpy(self.picture)}, []
        for n, (each, gain) in enumerate(zip(self.candidates, self.gains, strict=True)):
            field = each.field or VaryingBlur([each.kernel], torch.ones(1, 1, 1), (SIDE, SIDE))
            tensors |= {f"{n}/{k}": v.float().contiguous() for k, v in field.named_buffers()}
            listed.append((each.name, int(each.source), gain))
        with atomic_write(path) as file:
            file.write(save(tensors, {"candidates": json.dumps(listed)}))


def _gain(candidate: Candidate, patches: Patches, case: Case) -> float:
    """Of the verified restoration of the patches."""
    view, each = patches.view, patches.kernels_of(candidate)
    stored, sharp = (_cut(whole, patches) for whole in (case.picture, case.truth))
    span = float(stored.std() / view.grey.std())
    black = float(stored.mean() - span * view.grey.mean())
    sharp = (sharp - black) / span

    def error(scenes: Sequence[Tensor] | Tensor) -> float:
        pairs = zip(scenes, sharp, strict=True)
        squares = [(scene - aligned(true, scene)).square().mean() for scene, true in pairs]
        return 10 * float(torch.stack(squares).mean().add(_UNSEEN_ERROR).log10())

    def verified(seen: Tensor, scene: Tensor, kernel: Tensor) -> Tensor:
        pair = seen[None], scene[None].clamp(-black / span, (1 - black) / span)
        return at_strength(*pair, safe_strength(*pair, extent(kernel)))[0]

    scenes = restored(view, each, Curve(black, span) if case.is_linear else None)
    return error(view.grey) - error(list(map(verified, view.grey, scenes, each)))


def _cut(picture: Picture, patches: Patches) -> Tensor:
    grey, side = torch.from_numpy(picture.mean(2) / 255).float(), patches.side
    corners = ((row - side // 2, column - side // 2) for row, column in patches.middles)
    squares = torch.stack([grey[top : top + side, left : left + side] for top, left in corners])
    return View(squares, squares, squares, 0).reduced(patches.scale).grey
