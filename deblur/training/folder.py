"""A user's folder of sharp images, as pictures to train on."""

import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from deblur.files import images
from deblur.files.conversion import quantised
from deblur.ground.errors import InputError
from deblur.training.pool import SMALLEST_SIDE, Track
from deblur.training.scenes import Picture


def read_folder(folder: Path, track: Track, warn: Callable[[str], object]) -> list[Picture]:
    """Every page of every image, as RGB bytes; deep images are stretched to their own range."""
    pictures = []
    for path in track(sorted(folder.rglob("*")), "Reading"):
        if path.suffix.lower() not in images.BY_SUFFIX or path.name.startswith("."):
            continue
        for page in images.read_pages(path):
            if min(page.pixels.shape[:2]) < SMALLEST_SIDE:
                warn(f"{path} is skipped: it is under {SMALLEST_SIDE} pixels a side")
                continue
            image = images.to_tensor(page)
            if page.pixels.dtype != np.uint8:
                image = (image - image.min()) / (image.max() - image.min()).clamp_min(1e-30)
            for planes in [image] if len(image) == 3 else image[:, None].expand(-1, 3, -1, -1):
                pictures.append(
                    np.ascontiguousarray(quantised(planes.permute(1, 2, 0).numpy(), 1, 8))
                )
    if not pictures:
        raise InputError(f"{folder} holds no image of at least {SMALLEST_SIDE} pixels a side")
    return pictures


def digest_of(pictures: list[Picture], plan: object) -> str:
    """What a checkpoint must share with the run that resumes it."""
    digest = hashlib.sha256(repr(plan).encode())
    for picture in pictures:
        digest.update(picture[::8, ::8].tobytes())
    return digest.hexdigest()
