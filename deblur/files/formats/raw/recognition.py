"""Tell a raw file from others. Most are TIFFs, whose first page is a thumbnail."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

from PIL.ExifTags import Base

from deblur.files.metadata.directory import Layout, Tags
from deblur.files.quiet import log_captured, warnings_ignored

SUFFIXES = (
    *(".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".dng", ".erf", ".iiq", ".kdc", ".mef"),
    *(".mos", ".mrw", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".rwl", ".sr2", ".srf"),
    *(".srw", ".x3f"),
)
SIGNATURE = rb"IIR[OS]|MMOR|IIU\0|II\*\0....CR\x02|II....HEAPCC|FUJIFILMCCD|....ftypcrx |\0MRM|FOVb"
LINEAR_RAW = 34892
SENSOR_MODELS = (32803, LINEAR_RAW)  # A colour filter array, and its demosaiced form.
_MOST_DIRECTORIES = 16


def is_named_raw(path: Path) -> bool:
    """Whether its suffix is a camera maker's."""
    return path.suffix.lower() in SUFFIXES


def is_raw_tiff(path: Path) -> bool:
    """Whether a TIFF is a DNG, or holds a sensor's samples. Damage is left for a reader to name."""
    import tifffile

    with (
        suppress(Exception),
        warnings_ignored(),
        log_captured("tifffile"),
        tifffile.TiffFile(path) as tiff,
    ):
        first = tiff.pages.first
        pages = chain([first], islice(first.pages or (), _MOST_DIRECTORIES))
        models = (page.aspage().photometric for page in pages)
        return Base.DNGVersion in first.tags or any(model in SENSOR_MODELS for model in models)
    return False


def directories(data: bytes) -> Iterator[Tags]:
    """A TIFF's first directory, and then those of the images below it."""
    layout = Layout.of(data)
    yield (first := layout.first(data)[0])
    if Base.SubIFDs in first:
        for address in first[Base.SubIFDs].numbers[:_MOST_DIRECTORIES]:
            yield layout.read(data, int(address))[0]


def dng_directories(data: bytes) -> list[Tags]:
    """Empty unless it is a DNG."""
    found = list(directories(data)) if data[:2] in (b"II", b"MM") else [{}]
    return found if Base.DNGVersion in found[0] else []
