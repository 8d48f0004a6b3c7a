"""Tell a clip from a picture."""

import re
from importlib.util import find_spec
from pathlib import Path
from typing import NoReturn

from deblur.ground.errors import InputError
from deblur.ground.limits import SizeCheck

MUXERS = {
    **dict.fromkeys((".mp4", ".m4v", ".3gp"), "mp4"),
    **dict.fromkeys((".mts", ".m2ts", ".ts"), "mpegts"),
    ".mov": "mov",
    ".mkv": "matroska",
    ".webm": "webm",
    ".avi": "avi",
}
"""FFmpeg's names, by suffix."""

# FFmpeg is told which, or it would also follow a playlist to other files and hosts.
_DEMUXERS = {
    "mov": rb"....(?:ftyp|moov|mdat|wide|free)",
    "matroska": rb"\x1aE\xdf\xa3",
    "avi": rb"RIFF....AVI ",
    "mpegts": rb"(?:....)?G[@P]",
}
SIGNATURE = b"|".join(_DEMUXERS.values())


def demuxer_for(head: bytes) -> str:
    """From a clip's first bytes."""
    return next(name for name, start in _DEMUXERS.items() if re.match(start, head, re.DOTALL))


def is_named_video(path: Path) -> bool:
    """Whether its suffix is a clip's."""
    return path.suffix.lower() in MUXERS


def require_extra() -> None:
    """Refuse to go on without it."""
    if not (find_spec("av") and find_spec("cv2")):
        raise InputError(
            'a video needs PyAV and OpenCV; install this package\'s extra: pip install ".[video]"'
        )


def refuse(path: Path, check: SizeCheck) -> NoReturn:
    """The reader for where a picture is wanted."""
    raise InputError("it is a video; take a still from it with `deblur merge`")
