"""A clip that is known to be whole, read from its start whenever frames are wanted."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import islice, pairwise
from pathlib import Path
from typing import Self

import av
from av.container import InputContainer
from av.video.stream import VideoStream

from deblur.files.disk import reading
from deblur.files.video.picture import Picture
from deblur.files.video.recognition import demuxer_for
from deblur.ground.errors import InputError
from deblur.ground.limits import image_check
from deblur.ground.notices import Kind, Notice

_MISSING_FRAMES = 2  # A container's duration may be longer than its packets by so many.
_LOSSLESS_HEVC = b" lossless "  # Among the settings that x265 writes into its stream.


@dataclass(frozen=True)
class Clip:
    """The one that starts so many bytes into a file as `offset`.

    `times` are its frames', in units of `tick` seconds, and then that of its end.
    """

    path: Path
    offset: int = 0
    times: list[int] = field(default_factory=list)
    tick: Fraction = Fraction(1)
    is_lossless: bool = False

    @classmethod
    def of(cls, path: Path, max_megapixels: float, offset: int = 0) -> Self:
        """Every frame is decoded once, so that damage shows before any long work."""
        clip = cls(path, offset)
        with reading(path, "video"), clip.opened() as (container, video):
            image_check(max_megapixels)(1, video.height, video.width, 3)
            head = video.codec_context.extradata or b""
            stamps, kinds, packets, end = list[int | None](), set(), 0, Fraction(0)
            for packet in container.demux():
                if packet.is_corrupt:
                    raise ValueError("it ends early")
                start = packet.dts if packet.pts is None else packet.pts
                end = max(end, ((start or 0) + (packet.duration or 0)) * packet.time_base)
                if packet.stream is video:
                    head += bytes(packet) if not packets else b""
                    packets += packet.size > 0
                    for frame in video.decode(packet):
                        _require_usable(frame)
                        stamps.append(frame.pts)
                        kinds.add((frame.width, frame.height, frame.format.name))
                        last = frame.duration
            if len(kinds) != 1:
                cause = "its frames change size; split it there" if kinds else "it has no frames"
                raise InputError(cause)
            tick, period = video.time_base or Fraction(1), 1 / Fraction(video.guessed_rate or 25)
            stated = Fraction(container.duration or 0, av.time_base)
            is_short = packets < video.frames if "mov" in container.format.name else False
            if is_short or end + _MISSING_FRAMES * period < stated:
                raise ValueError(f"it ends at {float(end):.2f} of {float(stated):.2f} seconds")
            times = [each for each in stamps if each is not None]
            if len(times) < len(stamps) or any(a >= b for a, b in pairwise(times)):
                times = [round(n * period / tick) for n in range(len(stamps))]
            times.append(times[-1] + (last or round(period / tick)))
            codec = video.codec_context.codec
            is_lossless = (codec.lossless and not codec.lossy) or _LOSSLESS_HEVC in head
            is_lossless |= video.profile == "High 4:4:4 Predictive"  # H.264's only lossless one.
            return replace(clip, times=times, tick=tick, is_lossless=is_lossless)

    def __len__(self) -> int:
        return len(self.times) - 1

    @contextmanager
    def opened(self) -> Iterator[tuple[InputContainer, VideoStream]]:
        """With its main video stream."""
        with self.path.open("rb") as file:
            file.seek(self.offset)
            source = io.BytesIO(file.read()) if self.offset else file
            demuxer = demuxer_for(source.read(12))
            source.seek(0)
            with av.open(source, "r", demuxer, metadata_errors="replace") as container:
                video = container.streams.best("video")
                if not isinstance(video, VideoStream):
                    raise InputError("it holds no video")
                if not video.codec_context:
                    raise InputError("FFmpeg has no decoder for its video; convert it to H.264")
                video.codec_context.options = {"err_detect": "crccheck+explode"}
                yield container, video

    def pictures(self, numbers: range) -> Iterator[Picture]:
        """Those frames, counted from 0."""
        with reading(self.path, "video"), self.opened() as (container, video):
            yield from map(Picture, islice(container.decode(video), numbers.start, numbers.stop))


def _require_usable(frame: av.VideoFrame) -> None:
    if frame.is_corrupt:
        raise ValueError(f"the frame at {frame.time or 0:.2f} seconds is corrupt")
    if frame.interlaced_frame:
        raise InputError(Notice(Kind.INTERLACED))
