"""Suites of blurred photographs, each with a sharp one to score against."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from scripts.benchmarks.scores import aligned_psnr, detailed_patches, patch_psnr, tiled_psnr
from scripts.benchmarks.trials import Suite, Trial, read_pixels

DEFOCUSED = "defocus/*_blurred.jpg"
_LAI = "lai/*_kernel_*.png"


def _shaken(file: Path, truth: str, border: int) -> Trial:
    sharp = read_pixels(file.with_name(truth))
    return Trial(read_pixels(file), partial(aligned_psnr, truth=sharp, border=border))


def _kohler(file: Path) -> Trial:
    return _shaken(file, f"{file.stem[0]}.jpg", 100)


def _lai(file: Path) -> Trial:
    return _shaken(file, f"{file.stem.split('_kernel_')[0]}.png", 60)


def _lai_known(file: Path) -> Trial:
    number = file.stem.split("_kernel_")[1]
    kernel = np.loadtxt(file.with_name(f"kernel_{number}.csv"), delimiter=",")
    return replace(_lai(file), told={"kernel": kernel})


def _handheld(file: Path) -> Trial:
    return _shaken(file, "sharp.jpg", 60)


def _in_focus(file: Path) -> Path:
    return file.with_name(file.name.replace("_blurred", ""))


def _phone_focus(file: Path) -> Trial:
    return Trial(read_pixels(file), partial(tiled_psnr, truth=read_pixels(_in_focus(file))))


def _defocus(file: Path) -> Trial:
    sharp = read_pixels(_in_focus(file))
    score = partial(patch_psnr, truth=sharp, patches=detailed_patches(sharp))
    return Trial(read_pixels(file), score)


def _moving(file: Path) -> Trial:
    """Tiles are aligned one by one, since what moves has no one true place."""
    is_clip = file.stem == "3"
    truth = read_pixels(file.with_stem("sharp3") if is_clip else _in_focus(file))
    score = partial(tiled_psnr, truth=truth, side=160, border=12)
    return Trial(read_pixels(file), score, name=file.parent.name if is_clip else "")


def _depth(file: Path) -> Trial:
    return replace(_shaken(file, _in_focus(file).name, 16), told={"force": True})


SUITES = (
    Suite("moving", ["moving/*_blurred.webp", "video/*/3.webp"], _moving),
    Suite("depth", ["depth/*_blurred.webp"], _depth),
    Suite("kohler", ["kohler/?_*.png"], _kohler),
    Suite("lai", [_LAI], _lai),
    Suite("lai-known", [_LAI], _lai_known, subset="saturated"),
    Suite("handheld", ["handheld/*_blurred.jpg"], _handheld),
    Suite("phone-focus", ["phone-focus/*_blurred.png"], _phone_focus),
    Suite("defocus", [DEFOCUSED], _defocus),
)
