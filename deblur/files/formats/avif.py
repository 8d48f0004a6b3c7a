"""AVIF, through Pillow, which writes 8 bits."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from deblur.files.formats.heif_gain_map import TONE_MAP
from deblur.files.formats.heif_items import Heif
from deblur.files.formats.pillow import described, opened, save
from deblur.files.page import Native, unusual_cicp
from deblur.files.stack import Stack
from deblur.ground.limits import SizeCheck

SIGNATURE = rb"....ftyp(?:....){0,6}avi[fs]"


def read(path: Path, check: SizeCheck) -> Stack:
    """Pillow gives neither the colour description nor more than 8 bits."""
    import imagecodecs

    with opened(path, check) as image:
        heif = Heif.of(data := path.read_bytes())
        bodies = [box.body for box, _ in heif.items[heif.primary].having(b"colr")]
        codes = [np.frombuffer(body[4:8], ">u2").tolist() for body in bodies if body[:4] == b"nclx"]
        depths = [box.body[5] for box, _ in heif.items[heif.primary].having(b"pixi")]
        bits = depths[0] if depths and depths[0] > 8 else None
        return described(
            image,
            imagecodecs.avif_decode(data) if bits else np.asarray(image),
            bits=bits,
            cicp=unusual_cicp(*codes[0]) if codes else None,
            natives=(Native("the gain map"),) * (TONE_MAP in heif.brands),
            hints={"lossy": True},
        )


def write(file: BinaryIO, pages: Stack) -> None:
    """Quality 95 with no chroma subsampling."""
    (page,) = pages
    sampling = "4:0:0" if page.colour == "grey" and page.alpha is None else "4:4:4"
    save(file, page, "AVIF", quality=95, subsampling=sampling, exif=page.exif, xmp=page.xmp)
