"""Decide what each result is called, and which are still to be made."""

import os
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import count
from pathlib import Path

from deblur.batch.finding import Found, Input, find, require_image
from deblur.batch.ledger import Entry, Ledger, source_digest
from deblur.files import images
from deblur.files.disk import identity, is_within, require_free
from deblur.files.formats.raw.recognition import is_named_raw
from deblur.files.video.recognition import is_named_video
from deblur.ground.errors import InputError
from deblur.ground.limits import MAX_MEGAPIXELS
from deblur.ground.notices import Message
from deblur.ground.options import Rectangle

_RESTORED, _PREVIEW = "-restored", "-preview.png"
_CROP = r"-crop-\d+-\d+-\d+x\d+"
_RESULT = re.compile(rf"(.*){_RESTORED}(?:{_CROP})?(?:-\d+)?(?:\.[^.]*)?\.\w+", re.DOTALL)
_BESIDE_RESULT = re.compile(
    rf"(.*){_RESTORED}(?:-\d+)?(?:{_PREVIEW}|-mask(?:-\d+)?\.png|-kernel(?:-\d+)?\.\w+)", re.DOTALL
)
_SUFFIX = re.compile(r"\.\d?[a-zA-Z]\w{0,3}")  # The end of "trip.2024" or "v1.2" is none.
_CROP_MARK = re.compile(rf"{_CROP}\Z")
_NAMED_AS_RESULT = "it has the name of another input's result; if it is none, restore it by itself"
_AGAIN = "pass --overwrite to replace it, or choose another folder with -o"


@dataclass(frozen=True)
class Task:
    """One input and its outputs."""

    source: Path
    target: Path
    preview: Path | None = None

    @property
    def outputs(self) -> list[Path]:
        """The files that exist once the task is finished."""
        return [self.target] if self.preview is None else [self.target, self.preview]


@dataclass
class Plan:
    """The tasks that are left, those already done, and a reason for every other file."""

    tasks: list[Task] = field(default_factory=list)
    done: list[Task] = field(default_factory=list)
    passed: dict[Path, str] = field(default_factory=dict)
    failed: dict[Path, Message] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    unrecorded: list[Task] = field(default_factory=list)


def is_batch(inputs: list[Path]) -> bool:
    """Whether the command names several files, or a folder."""
    return len(inputs) > 1 or os.path.isdir(inputs[0])


@dataclass(frozen=True, kw_only=True)
class Planner:
    """`digests` are the options', by format; `others` are inputs that are not to be restored.

    The result of a file that `gives_floats` goes to a TIFF, if its own format would round them.
    """

    output: Path | None
    preview: bool = False
    overwrite: bool = False
    no_location: bool = False
    crop: Rectangle | None = None
    max_megapixels: float = MAX_MEGAPIXELS
    digests: dict[int, str] = field(default_factory=dict)
    others: list[Path] = field(default_factory=list)
    ledger: Ledger = field(default_factory=Ledger)
    gives_floats: Callable[[Path], bool] = lambda source: False

    def single(self, source: Path, is_copy: bool = False, is_folder: bool = False) -> Task:
        """For one file, whose output may be named outright. A copy's original may be anywhere."""
        output = self.output
        if (
            output is not None
            and _SUFFIX.fullmatch(output.suffix)
            and not (is_folder or os.path.isdir(output))
        ):
            if not images.is_video(source):
                images.format_for(output)
        else:
            output = self._wanted(source, Path(source.name), is_copy)
        return Task(source, output, _preview_of(output, False) if self.preview else None)

    def batch(self, inputs: list[Path]) -> Plan:
        """The same command always gives the same names."""
        folder = self.output
        if folder is not None and folder.suffix.lower() in images.BY_SUFFIX and not folder.is_dir():
            raise InputError(f"several images cannot all go to {folder}; give -o a folder")
        found = find(inputs, folder)
        protected = {identity(source.path) for source in found.sources.values() if source.is_named}
        protected |= self._drop_others(found) | self._drop_companions(found)
        self.drop_results(found)
        plan = Plan(passed=found.passed, failed=dict(found.failed))
        for task in self._name_all(found):
            try:
                require_image(task.source, folder is None and task.source == inputs[-1])
                self._protect_original(task, inputs)
                self._settle(task, plan, protected)
            except InputError as error:
                plan.failed[task.source] = error.message
        if plan.unrecorded or plan.failed:
            plan.remarks += [
                f"the ledger {path} is damaged; some results have lost their record"
                for path in self.ledger.damaged
            ]
        return plan

    def _drop_others(self, found: Found) -> set[object]:
        """A mask or a PSF often lies in the folder that it serves."""
        others = set(map(identity, self.others))
        for place, source in list(found.sources.items()):
            if not source.is_named and identity(place) in others:
                found.passed[found.sources.pop(place).path] = "it is the mask or a kernel"
        return others

    def _drop_companions(self, found: Found) -> set[object]:
        """An OME set is one image, under its first file's name."""
        covered: dict[object, Path] = {}
        for place, source in sorted(found.sources.items()):
            if first := covered.get(identity(place)):
                found.passed[found.sources.pop(place).path] = f"it is restored as part of {first}"
            else:
                covered |= dict.fromkeys(map(identity, images.companions(place)), source.path)
        return set(covered)

    def drop_results(self, found: Found) -> None:
        """What an earlier run wrote among the inputs, which a folder or a glob picks up."""
        paths = *(source.path for source in found.sources.values()), *found.passed
        originals = {(Path(os.path.realpath(path.parent)), _stem(path)) for path in paths}
        results, unrecorded = self._results_in_folders(found), set()
        for place, source in found.sources.items():
            if named := _RESULT.fullmatch(place.name):
                is_recorded = self.ledger.entry(source.path) is not None
                if (place.parent, named[1]) in originals or (is_recorded and not source.is_named):
                    results.add(place)
                    unrecorded |= set() if is_recorded else {place}
        results |= {_preview_of(place, shared) for place in results for shared in (False, True)}
        for place in list(found.sources):
            beside = _BESIDE_RESULT.fullmatch(place.name)
            is_extra = beside is not None and (place.parent, beside[1]) in originals
            if place in results or (is_extra and not found.sources[place].is_named):
                reason = _NAMED_AS_RESULT if place in unrecorded else "an earlier run wrote it"
                found.passed[found.sources.pop(place).path] = reason

    def _results_in_folders(self, found: Found) -> set[Path]:
        """Those that went under ``-o`` to a folder among the inputs, with their inputs' names."""
        namesakes: dict[str, list[Path]] = {}
        for source in found.sources.values():
            namesakes.setdefault(_stem(source.path), []).append(source.path)
        results, digest_of = set(), cache(source_digest)
        for place, source in found.sources.items():
            alike = namesakes.get(_CROP_MARK.sub("", _stem(place)), [])
            has_namesake = not source.is_named and alike not in ([], [source.path])
            entry = self.ledger.entry(source.path) if has_namesake else None
            if entry and any(digest_of(x) == entry.source for x in alike if x != source.path):
                results.add(place)
        return results

    def _name_all(self, found: Found) -> list[Task]:
        """Inputs that would share a name keep enough of their own folders, or get a number."""
        # Raw files come last, so that installing their extra renames no other result.
        sources = sorted(found.sources.items(), key=lambda item: (is_named_raw(item[0]), item[0]))
        uses = Counter(_folded(source.relative) for _, source in sources)
        clashing = {place for place, source in sources if uses[_folded(source.relative)] > 1}
        common = os.path.commonpath([place.parent for place in clashing]) if clashing else ""
        wanted = [
            self._wanted(s.path, place.relative_to(common) if place in clashing else s.relative)
            for place, s in sources
        ]
        stems = Counter(_folded(target.with_suffix("")) for target in wanted)
        inputs, taken, tasks = set(map(identity, found.sources)), set[str](), []
        for (_, source), target in zip(sources, wanted, strict=True):
            shared = stems[_folded(target.with_suffix(""))] > 1
            for task in (self._numbered(source, target, n, shared) for n in count(1)):
                names = set(map(_folded, task.outputs))
                if taken.isdisjoint(names) and inputs.isdisjoint(map(identity, task.outputs)):
                    break
            taken |= names
            tasks.append(task)
        return tasks

    def _wanted(self, source: Path, relative: Path, is_copy: bool = False) -> Path:
        """A crop is marked, so that a trial never takes the name of the full result."""
        target = source if self.output is None else self.output / relative
        mark = _RESTORED if is_copy or identity(target) == identity(source) else ""
        mark += "" if self.crop is None else "-crop-{}-{}-{}x{}".format(*self.crop)
        target = target.with_name(_stem(target) + mark + _writable_suffix(source))
        if (
            images.is_video(source)
            or not images.format_for(target).depths
            or self._is_recorded(target)
        ):
            return target
        return target.with_suffix(".tif") if self.gives_floats(source) else target

    def _is_recorded(self, target: Path) -> bool:
        """Whether these options have already made a result of that name, which stays."""
        entry = None if self.overwrite or not os.path.isfile(target) else self.ledger.entry(target)
        return entry is not None and entry.options in self.digests.values()

    def _numbered(self, source: Input, target: Path, number: int, shared: bool) -> Task:
        if number > 1:
            stem = _stem(target)
            target = target.with_name(f"{stem}-{number}{target.name.removeprefix(stem)}")
        return Task(source.path, target, _preview_of(target, shared) if self.preview else None)

    def _protect_original(self, task: Task, inputs: list[Path]) -> None:
        """Among the inputs, only the ledger can tell a result from an original."""
        target = task.target
        is_at_risk = self.overwrite and os.path.isfile(target) and is_within(target, inputs)
        if is_at_risk and self.ledger.entry(target) is None:
            raise InputError(
                f"{target} lies among the inputs with no record, and is never overwritten; delete "
                "it, or choose another folder with -o"
            )

    def _settle(self, task: Task, plan: Plan, protected: set[object]) -> None:
        if not self.overwrite and os.path.isfile(task.target):
            if entry := self.ledger.entry(task.target):
                self._require_done(task, entry)
                plan.done.append(task)
            else:
                self._require_usable(task.target)
                plan.unrecorded.append(task)
            return
        for path in task.outputs:
            if identity(path) in protected:
                raise InputError(
                    f"{path} is named as an input, and is never overwritten; leave it out, or "
                    "name its folder"
                )
            require_free(path, self.overwrite or path == task.preview)
        if task.preview and not self.overwrite and os.path.lexists(task.preview):
            plan.remarks.append(f"{task.preview} exists, and is left as it is")
            task = replace(task, preview=None)
        plan.tasks.append(task)

    def _require_usable(self, target: Path) -> None:
        if self.no_location:
            raise InputError(f"{target} exists, has no record, and may hold the location; {_AGAIN}")
        if images.is_video(target):
            return
        try:
            with images.opened(target, self.max_megapixels) as stack:
                stack.load(len(stack) - 1)
        except InputError:
            raise InputError(f"{target} exists, and is damaged; {_AGAIN}") from None

    def _require_done(self, task: Task, entry: Entry) -> None:
        target = task.target
        if entry.source != source_digest(task.source):
            raise InputError(f"{target} was made from another image of that name; {_AGAIN}")
        if entry.options != self.digests.get(entry.format):
            raise InputError(f"{target} was made with other options; {_AGAIN}")


def _stem(path: Path) -> str:
    return images.without_packing(path).stem.removesuffix(".ome")


def _writable_suffix(source: Path) -> str:
    plain = images.without_packing(source)
    if plain.suffix.lower() in images.BY_SUFFIX and not images.is_video(source):
        return plain.name.removeprefix(_stem(source))
    if is_named_video(source) and images.is_video(source):
        return source.suffix
    if is_named_raw(source):
        return ".tif"
    is_readable = os.access(source, os.R_OK) and os.path.isfile(source)
    kind = images.recognise(source) if is_readable else None
    if kind == images.RAW:
        return ".tif"
    return source.suffix + (kind.suffixes[0] if kind else ".png")


def _preview_of(target: Path, shared_stem: bool) -> Path:
    return target.with_name((target.name if shared_stem else target.stem) + _PREVIEW)


def _folded(path: Path) -> str:
    """Some file systems do not tell upper case from lower."""
    return str(path).casefold()
