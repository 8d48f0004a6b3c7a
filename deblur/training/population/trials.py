"""A case's candidates and what each really gains, cached to measure a scorer in minutes."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import torch
from safetensors import safe_open
from safetensors.torch import save

from deblur.diagnosis.blind.candidate import Candidate, Source
from deblur.diagnosis.blind.estimate import proposed
from deblur.diagnosis.blind.scoring.blur_map import BlurMap
from deblur.diagnosis.blind.scoring.features import Features
from deblur.diagnosis.blind.subject import subject_in_focus
from deblur.diagnosis.blind.view import Survey
from deblur.diagnosis.defects.detect import Defects
from deblur.feasibility.operators.varying import VaryingBlur
from deblur.files.disk import atomic_write
from deblur.files.given import loaded
from deblur.formation.raster import Raster
from deblur.ground.options import Options
from deblur.restoration.pipeline import restore_image
from deblur.training.population.cases import KINDS, SIDE, Case, draw_case
from deblur.training.scenes import Picture
from deblur.training.scorer.candidates import aligned

_UNSEEN_ERROR = 3e-5  # A mean square, at unit range.
_BORDER = 24  # Pixels that are not scored.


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
    def features(self) -> Features:
        """As an estimate would gather them."""
        raster = Raster(self.picture.transpose(2, 0, 1), 255.0, torch.device("cpu"))
        survey = Survey(Defects.of(raster, None, None).under(None).observation, raster.whole)
        blur_map = BlurMap.of(survey)
        return Features(survey, blur_map, subject_in_focus(survey, blur_map))

    @classmethod
    @torch.no_grad()
    def _of(cls, kind: str, case: Case) -> Self:
        empty = cls(kind, case.picture, [], [])
        if empty.features.blur_map.is_plainly_sharp:
            return empty
        candidates = proposed(empty.features, SIDE // 4)
        return cls(kind, case.picture, candidates, [_gain(each, case) for each in candidates])

    def _write(self, path: Path) -> None:
        tensors, listed = {"picture": torch.from_numpy(self.picture)}, []
        for n, (each, gain) in enumerate(zip(self.candidates, self.gains, strict=True)):
            field = each.field or VaryingBlur([each.kernel], torch.ones(1, 1, 1), (SIDE, SIDE))
            tensors |= {f"{n}/{k}": v.float().contiguous() for k, v in field.named_buffers()}
            listed.append((each.name, int(each.source), gain))
        with atomic_write(path) as file:
            file.write(save(tensors, {"candidates": json.dumps(listed)}))


def _gain(candidate: Candidate, case: Case) -> float:
    """Of the real, verified restoration; in grey, which takes half the time."""
    grey, sharp = (each.mean(2).round().astype(np.uint8) for each in (case.picture, case.truth))
    given = loaded(Options(kernel=candidate.field or candidate.kernel, verify=True))
    result = restore_image(Raster(grey[None], 255.0, torch.device("cpu")), given)
    restored = np.asarray(result.image.samples[0])
    truth, reach = torch.from_numpy(sharp) / 255, _BORDER

    def error(picture: Picture) -> float:
        scene = torch.from_numpy(picture) / 255
        misses = (scene - aligned(truth, scene))[reach:-reach, reach:-reach]
        return 10 * math.log10(misses.square().mean() + _UNSEEN_ERROR)

    return error(grey) - error(restored)
