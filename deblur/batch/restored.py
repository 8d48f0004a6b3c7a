"""A file's restored pages, made one group at a time as the writer asks for them."""

from dataclasses import dataclass, replace

from deblur.batch.page_groups import PageGroups
from deblur.files.page import Page
from deblur.files.stack import Stack
from deblur.notices import Message, as_flag, prefixed, worded
from deblur.options import Options, Rectangle
from deblur.process import HEAP
from deblur.progress import Progress, part_of
from deblur.raster import window_of
from deblur.restoration.pipeline import Diagnoser, Findings, restore_image
from deblur.restoration.subproblem import Workers

_LARGE_IMAGE = 2_000_000  # From here on, tiles leave enough in the heap to be worth freeing.


@dataclass(frozen=True, eq=False)
class RestoredGroup:
    """A group's pages before and after, and what was found of each of its images."""

    before: list[Page]
    after: list[Page]
    findings: list[Findings]


class RestoredPages:
    """`remarks`, a line for each image, and `warnings` grow as the pages are made."""

    def __init__(
        self,
        stack: Stack,
        options: Options,
        crop: Rectangle | None,
        progress: Progress,
        workers: Workers,
        diagnoser: Diagnoser,
    ) -> None:
        self._stack, self._groups = stack, PageGroups(stack, options)
        self._options, self._crop = options, crop
        self._progress, self._workers, self._diagnoser = progress, workers, diagnoser
        self._ready, self._done = dict[int, Page](), 0
        self.remarks, self.warnings = list[list[Message]](), [*self._groups.warnings]

    @property
    def pages(self) -> Stack:
        """Each can be read once."""
        return replace(self._stack, load=self._take)

    def restore(self, page: int) -> RestoredGroup:
        """The group that holds this page. Its results wait for `pages` to hand them out."""
        group, indices = self._groups.load(page), self._groups.pages_with(page)
        before, share = (
            group.cropped(self._crop),
            len(indices) / len(self._stack) / len(group.images),
        )
        window, results, findings, history = self._crop and window_of(self._crop), [], [], []
        for n, (image, label) in enumerate(zip(group.images, group.labels, strict=True)):
            progress = part_of(self._progress, self._done / len(self._stack) + n * share, share)
            options = self._groups.options_for(image, self._diagnoser)
            result, found = restore_image(
                image, options, window, progress, self._workers, self._diagnoser
            )
            results.append(result)
            findings.append(found)
            history.append("; ".join(worded(each, as_flag) for each in found.remarks))
            self.remarks.append([prefixed(label, found.remarks[0]), *found.remarks[1:]])
            self.warnings += found.warnings
        if sum(page.pixels.size for page in before) > _LARGE_IMAGE:
            HEAP.trim()  # Or the encoder's copies come on top of it.
        after = group.joined(results, self._crop)
        after = [replace(page, hints=page.hints | {"history": history}) for page in after]
        self._ready |= dict(zip(indices, after, strict=True))
        self._done += len(indices)
        return RestoredGroup(before, after, findings)

    def _take(self, page: int) -> Page:
        if page not in self._ready:
            self.restore(page)
        return self._ready.pop(page)
