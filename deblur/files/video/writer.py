"""Write a clip again with its frames changed, and all else as it was."""

import io
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, BinaryIO, Self

import av
import numpy as np
from av.container import InputContainer, OutputContainer
from av.video.stream import VideoStream

from deblur.files.video.clip import Clip
from deblur.files.video.picture import COLOUR, Difference, Picture
from deblur.ground.errors import InputError

Encoder = tuple[str, dict[str, str]]

# By FFmpeg's name for the codec. These qualities keep the detail that was just restored.
_LOSSY: dict[str, Encoder] = {
    "h264": ("libx264", {"crf": "15"}),
    "hevc": ("libx265", {"crf": "16", "x265-params": "log-level=none"}),
    "vp9": ("libvpx-vp9", {"crf": "16", "b": "0", "cpu-used": "3"}),
    "av1": ("libsvtav1", {"crf": "16"}),
    "prores": ("prores_ks", {}),
}
_LOSSLESS: dict[str, Encoder] = {
    "ffv1": ("ffv1", {"level": "3"}),
    "h264": ("libx264", {"qp": "0"}),
    "hevc": ("libx265", {"x265-params": "lossless=1:log-level=none"}),
    "vp9": ("libvpx-vp9", {"lossless": "1", "cpu-used": "3"}),
}
_COPIED = ("audio", "subtitle")
_SAFE_TAGS = ("creation_time", "language", "handler_name")
_HDR_LEVELS = {"MASTERING_DISPLAY_METADATA", "CONTENT_LIGHT_LEVEL", "DOVI_METADATA"}


@dataclass(frozen=True)
class Writer:
    """With no `encoder`, the frames are copied as they are stored."""

    clip: Clip
    muxer: str
    no_location: bool
    encoder: Encoder | None = None

    @classmethod
    def of(cls, clip: Clip, muxer: str, no_location: bool) -> Self:
        """With the clip's own codec; or else the first that can hold its samples in that format."""
        os.environ.setdefault("SVT_LOG", "0")  # That encoder prints its settings.
        with clip.opened() as (_, video):
            own = video.codec_context.codec.canonical_name
        table = _LOSSLESS if clip.is_lossless else _LOSSY
        encoders = [table[name] for name in sorted(table, key=lambda name: name != own)]
        for encoder in (*encoders, _LOSSLESS["ffv1"]):
            if (writer := cls(clip, muxer, no_location, encoder))._can_start():
                return writer
        raise InputError(
            f"{muxer} cannot hold its pictures, sound or subtitles; keep its suffix, or use .mkv"
        )

    def copying(self) -> Self:
        """For a clip in which nothing changed, as encoding it again would harm it."""
        return copy if (copy := replace(self, encoder=None))._can_start() else self

    def write(self, file: BinaryIO, differences: Iterator[Difference]) -> list[str]:
        """Returns a warning for each thing lost."""
        first = self._first()
        with self.clip.opened() as (source, video), self._created(file) as target:
            twins = self._started(source, video, first, target)
            times, lengths = pairwise(self.clip.times), dict[int, int]()

            def encode(frame: av.VideoFrame | None) -> None:
                for packet in twins[video.index].encode(frame):
                    packet.duration = lengths.pop(packet.pts, 0)
                    target.mux(packet)

            for packet in source.demux():
                if packet.stream is video and self.encoder is not None:
                    for old in video.decode(packet):
                        frame = Picture(old).changed_by(next(differences))
                        start, end = next(times)
                        frame.pts, frame.time_base = start, self.clip.tick
                        lengths[start] = end - start
                        encode(frame)
                elif packet.stream.index in twins and packet.size:
                    packet.stream = twins[packet.stream.index]
                    target.mux(packet)
            if self.encoder is not None:
                encode(None)
            others = sorted({each.type for each in source.streams if each.index not in twins})
        losses = [f"dropped the clip's further {kind} tracks" for kind in others]
        if self.encoder and any(map(first.frame.side_data.get, _HDR_LEVELS)):
            losses.append("dropped the HDR mastering levels; the colour description is kept")
        return losses

    def _first(self) -> Picture:
        (first,) = self.clip.pictures(range(1))
        return first

    def _can_start(self) -> bool:
        first = self._first()
        with (
            suppress(ValueError, av.FFmpegError),
            self.clip.opened() as (source, video),
            self._created(io.BytesIO()) as target,
        ):
            self._started(source, video, first, target)
            return True
        return False

    def _created(self, file: BinaryIO) -> OutputContainer:
        options = {"movflags": "use_metadata_tags"} if self.muxer in ("mp4", "mov") else {}
        return av.open(file, "w", self.muxer, container_options=options)

    def _started(
        self, source: InputContainer, video: VideoStream, first: Picture, target: OutputContainer
    ) -> dict[int, Any]:
        """The new streams, by the old ones' indices."""
        twins: dict[int, Any] = {}
        for stream in source.streams:
            if stream is video and self.encoder is not None:
                twins[stream.index] = self._encoded(video, first, target, *self.encoder)
            elif stream is video or stream.type in _COPIED:
                twins[stream.index] = target.add_stream_from_template(stream, opaque=True)
            else:
                continue
            twins[stream.index].metadata.update(self._kept(stream.metadata))
            twins[stream.index].disposition = stream.disposition
        target.metadata.update(self._kept(source.metadata))
        if not self.no_location:
            target.set_chapters(source.chapters())
        target.start_encoding()
        return twins

    def _encoded(
        self,
        video: VideoStream,
        first: Picture,
        target: OutputContainer,
        name: str,
        options: dict[str, str],
    ) -> VideoStream:
        frame = first.frame
        planar = first.changed_by(np.zeros(0, np.int32)).format.name.replace("yuvj", "yuv")
        offered = [each.name for each in av.Codec(name, "w").video_formats or ()]
        # Packing RGB another way loses nothing.
        usable = frame.format.name, planar, *{"gbrp": ["bgr0"], "gbrap": ["bgra"]}.get(planar, [])
        if not (formats := [each for each in usable if each in offered]):
            raise ValueError("it cannot hold the samples")
        stream: Any = target.add_stream(name, video.guessed_rate, dict(options))
        stream.width, stream.height, stream.pix_fmt = frame.width, frame.height, formats[0]
        stream.time_base = stream.codec_context.time_base = self.clip.tick
        for part in COLOUR:
            setattr(stream.codec_context, part, getattr(frame, part))
        if video.sample_aspect_ratio:
            stream.codec_context.sample_aspect_ratio = video.sample_aspect_ratio
        if name == "libx265" and self.muxer in ("mp4", "mov"):
            stream.codec_context.codec_tag = "hvc1"  # Apple's players refuse the other.
        stream.set_display_matrix(first.display_matrix)
        encoded: VideoStream = stream
        return encoded

    def _kept(self, tags: dict[str, str]) -> dict[str, str]:
        return {
            key: text for key, text in tags.items() if key in _SAFE_TAGS or not self.no_location
        }
