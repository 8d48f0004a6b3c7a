"""What a DNG asks of its reader and LibRaw leaves undone, by Adobe's specification 1.7."""

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from PIL.ExifTags import Base

from deblur.files.formats.raw.recognition import SENSOR_MODELS, dng_directories
from deblur.files.metadata.directory import Tags
from deblur.files.page import Samples
from deblur.ground.limits import SizeCheck

STRIPS = Base.StripOffsets, Base.StripByteCounts
TILES = Base.TileOffsets, Base.TileByteCounts
_EXPOSURE_OFFSET, _USER_CROP = 51109, 51125  # Tags that Pillow has no name for.
_FLOATS, _JPEG_XL = 3, 52546
_RAW_OPCODES, _LINEAR_OPCODES = Base.OpcodeList1, (Base.OpcodeList2, Base.OpcodeList3)
_VIGNETTE, _GAIN_MAP = 3, 9
_MOST_STOPS = 16


@dataclass(frozen=True)
class Dng:
    """The tags of its first directory, and of the sensor's samples. Other raw files have none."""

    data: bytes
    tags: Tags

    @classmethod
    def of(cls, data: bytes, check: SizeCheck) -> Self:
        """With samples in JPEG XL, which LibRaw lacks, decoded."""
        if not (found := dng_directories(data)):
            return cls(data, {})
        dng = cls(data, found[0] | next(filter(_is_main, found), {}))
        return dng._decoded(check) if _number(dng.tags, Base.Compression) == _JPEG_XL else dng

    @property
    def has_other_corrections(self) -> bool:
        """Than of lens shading; as of distortion."""
        others = {code for code, _ in self._opcodes(*_LINEAR_OPCODES)} - {_VIGNETTE, _GAIN_MAP}
        return bool(others or list(self._opcodes(_RAW_OPCODES)))

    def exposure(self) -> float:
        """The gain that it asks for. LibRaw also scales floats above white down to that."""
        stops = sum(self._ratios(code)[0] for code in (Base.BaselineExposure, _EXPOSURE_OFFSET))
        gain = float(2 ** np.clip(stops, -_MOST_STOPS, _MOST_STOPS))
        if _number(self.tags, Base.SampleFormat) == _FLOATS:
            import tifffile

            white = _number(self.tags, Base.WhiteLevel) or 1
            with tifffile.TiffFile(io.BytesIO(self.data)) as tiff:
                peak = float(_main_page(tiff).asarray().max())
            gain *= max(1, peak / white)
        return gain

    def cropped(self, picture: Samples) -> Samples:
        """As its user left it, in shares of the camera's own frame."""
        if len(shares := self._ratios(_USER_CROP)) != 4:
            return picture
        top, left, bottom, right = (shares.clip(0, 1) * (picture.shape[:2] * 2)).round().astype(int)
        return picture[top:bottom, left:right] if top < bottom and left < right else picture

    def shade(self, samples: Samples, colours: Samples, blacks: Samples, white: int) -> None:
        """Make up for the lens's shading, in place. `colours` index `blacks`, for each sample."""
        shadings = [
            (which, code, body)
            for which in _LINEAR_OPCODES
            for code, body in self._opcodes(which)
            if code in (_VIGNETTE, _GAIN_MAP)
        ]
        if not shadings:
            return
        gains = np.ones(samples.shape, np.float32)
        for which, code, body in shadings:
            if code == _VIGNETTE:
                gains *= _vignette(body, *samples.shape[:2])[..., None]
            else:
                is_mosaic = which == _LINEAR_OPCODES[0] and samples.shape[2] == 1
                _multiply_by_map(gains, np.where(colours == 3, 1, colours) * (not is_mosaic), body)
        black = blacks.astype(np.float32)[colours]
        # A saturated sample stays so, whatever its gain.
        shaded = np.where(samples < white, black + (samples - black) * gains, white)
        samples[...] = shaded.round().clip(0, white)

    def _opcodes(self, *lists: int) -> Iterator[tuple[int, bytes]]:
        for data in (self.tags[code].value for code in lists if code in self.tags):
            start = 4
            while start + 16 <= len(data):
                code, _, _, length = struct.unpack_from(">4I", data, start)
                yield code, data[start + 16 : (start := start + 16 + length)]

    def _ratios(self, code: int) -> Samples:
        if (tag := self.tags.get(code)) is None or tag.kind not in (5, 10) or not tag.count:
            return np.zeros(1)
        over, under = np.frombuffer(tag.value, f"{tag.order}i4").reshape(-1, 2).T
        return np.asarray(over / np.where(under, under, np.inf))

    def _decoded(self, check: SizeCheck) -> Self:
        import tifffile

        with tifffile.TiffFile(file := io.BytesIO(self.data), mode="r+") as tiff:
            page, starts, lengths = _main_page(tiff), [], []
            check(1, page.imagelength, page.imagewidth, page.samplesperpixel)
            for piece, *_ in list(page.segments()):
                starts.append(file.seek(0, 2))
                lengths.append(
                    file.write(piece.astype(f"{tiff.byteorder}{piece.dtype.str[1:]}").tobytes())
                )
            places = TILES if page.is_tiled else STRIPS
            for code, values in zip(places, (starts, lengths), strict=True):
                page.tags[code].overwrite(values, dtype="I")
            depths = [8 * page.dtype.itemsize] * page.samplesperpixel
            page.tags[Base.BitsPerSample].overwrite(depths)
            page.tags[Base.Compression].overwrite(1)
        return self.of(file.getvalue(), check)


def _number(tags: Tags, code: int) -> int:
    return tags[code].number if code in tags else 0


def _is_main(tags: Tags) -> bool:
    is_full = _number(tags, Base.NewSubfileType) == 0
    return is_full and _number(tags, Base.PhotometricInterpretation) in SENSOR_MODELS


def _main_page(tiff: Any) -> Any:
    pages = (each.aspage() for each in (tiff.pages.first, *(tiff.pages.first.pages or ())))
    return next(x for x in pages if x.photometric in SENSOR_MODELS and not x.subfiletype)


def _vignette(body: bytes, height: int, width: int) -> Samples:
    """1 + k₀r² + … + k₄r¹⁰, where r is 1 at the corner that lies farthest from the centre."""
    *terms, across, down = struct.unpack(">7d", body)
    rows, columns = (
        (np.arange(n) - at * (n - 1)) ** 2 for n, at in ((height, down), (width, across))
    )
    squares = (rows[:, None] + columns) / (rows.max() + columns.max())
    return np.asarray(np.polynomial.polynomial.polyval(squares, [1, *terms]))


def _multiply_by_map(gains: Samples, planes: Samples, body: bytes) -> None:
    """The map's points are placed in shares of the image, and it is bilinear between them."""
    from scipy.interpolate import make_interp_spline  # It takes long to import.

    top, left, bottom, right, first, count, *numbers = struct.unpack_from(">10I4dI", body)
    pitches, points, spacings, origins, depth = *np.reshape(numbers[:8], (4, 2)), numbers[8]
    table = np.frombuffer(body, ">f4", offset=76).reshape(*points.astype(int), depth)
    area = np.s_[top : bottom : int(pitches[0]), left : right : int(pitches[1])]
    for axis, length in enumerate(gains.shape[:2]):
        places = ((np.arange(length)[area[axis]] + 0.5) / length - origins[axis]) / (
            spacings[axis] or 1
        )
        knots = np.arange(table.shape[axis])
        line = make_interp_spline(knots, table, min(1, knots[-1]), axis=axis)
        table = line(places.clip(0, knots[-1]))
    own = planes[area].astype(int) - first
    factors = np.take_along_axis(table, own.clip(0, depth - 1), 2)
    gains[area] *= np.where((own >= 0) & (own < count), factors, 1)
