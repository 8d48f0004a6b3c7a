"""Bursts of real shaken frames, merged, beside each of their frames restored alone."""

import time
from collections.abc import Iterator

import numpy as np
import torch
from scipy import ndimage
from skimage.registration import phase_cross_correlation
from skimage.transform import ProjectiveTransform, warp

import deblur
from deblur.burst.frames import translation
from deblur.burst.registration import aligned, band_passed
from deblur.cli.console import show_table
from scripts.benchmarks.options import Options
from scripts.benchmarks.scores import Array, aligned_psnr, grey
from scripts.benchmarks.trials import read_pixels

NEEDS = ("handheld/sharp.jpg", "kohler/?.jpg")
_LONGEST_SHAKES = (8, 9, 10)
_MOST_TURN, _MOST_SHIFT = 0.7, 15  # Degrees and pixels.


def run(options: Options) -> None:
    """Each score is at the best affine map."""
    rows = []
    for name, frames, sharp, border in _bursts(options):
        moved, began = list(_moved(frames)), time.process_time()
        merged = deblur.merge(moved, effort=options.effort).image
        seconds = time.process_time() - began
        alone = [deblur.restore(frame, effort=options.effort).image for frame in frames]
        scores = (
            f"{max(_registered_psnr(x, sharp, border) for x in pictures):.2f}"
            for pictures in (frames, alone, [merged])
        )
        rows.append((name, *scores, f"{seconds:.0f}"))
    show_table(("Burst", "Best frame", "Best restored alone", "Merged", "CPU/s"), rows)


def _bursts(options: Options) -> Iterator[tuple[str, list[Array], Array, int]]:
    for truth in options.chosen(options.files(*NEEDS)):
        files, border = sorted(truth.parent.glob("*_blurred.jpg")), 60
        if truth.parent.name == "kohler":
            files = [truth.with_name(f"{truth.stem}_{n:02}.png") for n in _LONGEST_SHAKES]
            border = 100
        name = f"{truth.parent.name}/{truth.stem}"
        yield name, list(map(read_pixels, files)), read_pixels(truth), border


def _moved(frames: list[Array]) -> Iterator[Array]:
    """All but the first are turned and shifted, since they come registered."""
    random = np.random.default_rng(0)
    yield frames[0]
    for frame in frames[1:]:
        turn = random.uniform(-_MOST_TURN, _MOST_TURN)
        shift = *random.integers(-_MOST_SHIFT, _MOST_SHIFT + 1, 2), 0
        turned = ndimage.rotate(frame, turn, reshape=False, mode="reflect")
        yield ndimage.shift(turned, shift, order=0, mode="reflect")


def _registered_psnr(result: Array, truth: Array, border: int) -> float:
    """A shake's mean pose may be turned against the sharp frame, which no shift makes up for."""
    result, truth, inner = grey(result), grey(truth), np.s_[border:-border, border:-border]
    down, along = phase_cross_correlation(result[inner], truth[inner], normalization=None)[0]
    homography = translation(down, along)
    for smoothing in (3.0, 1.2):
        fixed, moving = (band_passed(torch.from_numpy(x), smoothing) for x in (truth, result))
        homography, _ = aligned(fixed, moving, homography, is_projective=False)
    warped = warp(result, ProjectiveTransform(homography.numpy()), order=5, mode="edge")
    return aligned_psnr(warped, truth, border)
