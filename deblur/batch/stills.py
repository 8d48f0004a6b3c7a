"""The stretch of a clip that makes a burst."""

import numpy as np
import torch
from torch.nn.functional import adaptive_avg_pool2d, avg_pool2d

from deblur.burst.frames import reduction_to
from deblur.burst.registration import sharpness
from deblur.files.video.clip import Clip

_STRETCH = 9  # Frames. More add little once things have moved, and take longer.
_SURVEYED_SIDE, _THUMBNAIL = 640, 16  # Pixels.


def best_stretch(clip: Clip, within: range | None) -> tuple[range, int]:
    """Unless it is given, the sharpest that is steady and has no cut; and its sharpest frame."""
    numbers, former = within or range(len(clip)), None
    merits, likeness = list[float](), list[float]()
    for picture in clip.pictures(numbers):
        grey = picture.rgb().mean(0, keepdim=True)
        small = avg_pool2d(grey, reduction_to(_SURVEYED_SIDE, (grey.shape[1], grey.shape[2])))
        thumbnail = adaptive_avg_pool2d(small, _THUMBNAIL).flatten()
        merits.append(sharpness(small[0]))
        thumbnail -= thumbnail.mean()
        likeness += [] if former is None else [float(torch.cosine_similarity(former, thumbnail, 0))]
        former = thumbnail
    length = len(numbers) if within else min(len(numbers), _STRETCH)

    def merit(start: int) -> float:
        own = merits[start : start + length]
        steadiness = np.prod(np.clip(likeness[start : start + length - 1], 0, 1))
        return float((own[length // 2] + np.mean(own)) * steadiness)

    start = max(range(len(numbers) - length + 1), key=merit)
    best = max(range(start, start + length), key=merits.__getitem__)
    return numbers[start : start + length], numbers[best]
