"""Restore a clip in stretches, which are kept until the whole can be written.

What each frame gains is one small file in a hidden folder beside the result. So a run that was
interrupted goes on where it stopped, and workers that share the folder can each take a stretch.
"""

import hashlib
import math
import shutil
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import BinaryIO, Self

import imagecodecs
import numpy as np
import torch

from deblur.batch.local import side_by_side
from deblur.batch.plan import Task
from deblur.burst.sliding import REACH, Moment, sharpened
from deblur.diagnosis.given import Given
from deblur.files.disk import atomic_write, label_of, prepare_folder
from deblur.files.video.clip import Clip
from deblur.files.video.picture import Difference, Picture
from deblur.files.video.recognition import MUXERS
from deblur.files.video.writer import Writer
from deblur.ground.devices import choose_device
from deblur.ground.errors import InputError
from deblur.ground.progress import Progress

_LEAST_STRETCH, _MOST_STRETCHES = 24, 256  # Frames, which outweigh those that two must share.


@dataclass(frozen=True, eq=False)
class Stretch:
    """The frames of a clip with these `numbers`, and the folder that gets their differences."""

    clip: Clip
    numbers: range
    given: Given
    folder: Path

    def parts(self) -> list[Self]:
        """For a cluster."""
        length = max(_LEAST_STRETCH, math.ceil(len(self.clip) / _MOST_STRETCHES))
        starts = range(0, len(self.numbers), length)
        return [replace(self, numbers=self.numbers[start : start + length]) for start in starts]

    @torch.no_grad()
    def restored(self) -> Iterator[int]:
        """Yields 1 for each frame that is stored."""
        read = range(max(0, self.numbers.start - REACH), self.numbers.stop + REACH)
        device, waiting = choose_device(self.given.options.device or "auto"), deque[Picture]()
        mask = None if self.given.mask is None else torch.tensor(self.given.mask, device=device)

        def moments() -> Iterator[Moment]:
            for number, picture in zip(read, self.clip.pictures(read), strict=False):
                waiting.extend([picture] * (number in self.numbers))
                yield Moment.of(number, picture.rgb().to(device), self.given, side_by_side)

        for moment, result in sharpened(moments(), self.numbers):
            change = result - moment.shot
            difference = waiting.popleft().difference_for(change if mask is None else change * mask)
            with atomic_write(self.folder / str(moment.number)) as file:
                file.write(
                    imagecodecs.zstd_encode(difference.tobytes()) if difference.any() else b""
                )
            yield 1


Crew = Callable[[list[Stretch]], Iterator[int]]
"""Restores stretches, and yields counts of the frames as they are stored."""


@dataclass(frozen=True, eq=False)
class ClipTask:
    """The `folder` is named for the input and the options, so that no other run's is taken."""

    writer: Writer
    given: Given
    folder: Path

    @classmethod
    def of(cls, task: Task, clip: Clip, given: Given, digests: str, no_location: bool) -> Self:
        """Refuses what cannot be done, before any long work."""
        if (muxer := MUXERS.get(task.target.suffix.lower())) is None:
            raise InputError(
                "it is a video, and so is its result; end that in .mp4, .mov or .mkv, or take a "
                "still from it with `deblur merge`"
            )
        if (
            given.options.implies_measurement
            or given.options.is_poisson
            or given.options.kind == "measurement"
        ):
            raise InputError(
                "a video is for looking at; restore measurements as a TIFF or FITS stack"
            )
        key = hashlib.sha256(digests.encode()).hexdigest()[:16]
        folder = task.target.absolute().with_name(f".{label_of(task.target)}.{key}.frames")
        return cls(Writer.of(clip, muxer, no_location), given, folder)

    def restore(self, progress: Progress, crew: Crew | None) -> int:
        """The frames that are not yet stored; returns how many already were."""
        prepare_folder(self.folder)
        clip, stretches = self.writer.clip, []
        for is_done, run in groupby(range(len(clip)), lambda n: (self.folder / str(n)).is_file()):
            if not is_done:
                numbers = list(run)
                missing = range(numbers[0], numbers[-1] + 1)
                stretches.append(Stretch(clip, missing, self.given, self.folder))
        left, done = sum(len(each.numbers) for each in stretches), 0
        for count in crew(stretches) if crew else (n for x in stretches for n in x.restored()):
            progress((done := done + count) / left)
        return len(clip) - left

    def count_changed(self) -> int:
        """Of the stored frames."""
        if not all(path.is_file() for path in self._paths()):
            raise InputError("some frames are not here; share the output folder, at the same path")
        return sum(path.stat().st_size > 0 for path in self._paths())

    def write(self, file: BinaryIO, is_changed: bool, progress: Progress) -> list[str]:
        """Returns a warning for each thing lost."""

        def differences() -> Iterator[Difference]:
            for path in self._paths():
                progress(1)
                stored = path.read_bytes()
                yield np.frombuffer(stored and imagecodecs.zstd_decode(stored), np.int32)

        writer = self.writer if is_changed else self.writer.copying()
        return writer.write(file, differences())

    def clear(self) -> None:
        """Delete the stored frames; and those that runs with other options left for this result."""
        for path in self.folder.parent.iterdir():
            if path.suffix == ".frames" and Path(path.stem).stem == Path(self.folder.stem).stem:
                shutil.rmtree(path, ignore_errors=True)

    def clear_if_empty(self) -> None:
        """After a failure. Frames that were stored are worth keeping, as when the disk was full."""
        with suppress(OSError):
            self.folder.rmdir()

    def _paths(self) -> Iterator[Path]:
        return (self.folder / str(n) for n in range(len(self.writer.clip)))
