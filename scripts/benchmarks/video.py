"""Clips of seven frames through the command, as lossless files. The middle three are scored."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from statistics import fmean

import av

from deblur.cli.console import say
from scripts.benchmarks.options import Options
from scripts.benchmarks.scores import Array, tiled_psnr
from scripts.benchmarks.trials import Outcome, read_pixels, summary

_FRAMES, _SCORED = 7, (2, 3, 4)


def run(options: Options, truths: Iterable[Path]) -> None:
    """Each clip is the folder of one of the `truths`. Times are of the whole process."""
    outcomes = []
    for folder in options.chosen([each.parent for each in truths]):
        frames = [read_pixels(folder / f"{n}.webp") for n in range(_FRAMES)]
        began = os.times().children_user
        results = _restored(frames, options.effort)
        seconds = os.times().children_user - began
        before, after = (_score(each, folder) for each in (frames, results))
        outcomes.append(Outcome(folder.name, before, after, before == after, seconds))
        say(outcomes[-1])
    if outcomes:
        say(summary(outcomes))


def _score(frames: list[Array], folder: Path) -> float:
    truths = {n: read_pixels(folder / f"sharp{n}.webp") for n in _SCORED}
    return fmean(tiled_psnr(frames[n], truth, 160, 12) for n, truth in truths.items())


def _restored(frames: list[Array], effort: str) -> list[Array]:
    with tempfile.TemporaryDirectory() as folder:
        shot, sharp = (str(Path(folder, name)) for name in ("shot.mkv", "sharp.mkv"))
        with av.open(shot, "w") as clip:
            video = clip.add_stream("ffv1", 24)
            video.height, video.width, video.pix_fmt = *frames[0].shape[:2], "bgr0"
            for frame in frames:
                clip.mux(video.encode(av.VideoFrame.from_ndarray(frame)))
            clip.mux(video.encode())
        command = [sys.executable, "-m", "deblur", "restore", shot, "-o", sharp, "--effort", effort]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        with av.open(sharp) as clip:
            return [frame.to_ndarray(format="rgb24") for frame in clip.decode(video=0)]
