"""Decide which files are read, and what each result is called."""

import os
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from deblur.errors import InputError
from deblur.files.disk import identity
from deblur.files.images import BY_SUFFIX, format_for, recognise

_RESTORED, _PREVIEW = "-restored", "-preview.png"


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


def is_batch(inputs: list[Path]) -> bool:
    """Whether the command names several files, or a folder."""
    return len(inputs) > 1 or inputs[0].is_dir()


def plan(inputs: list[Path], output: Path | None, *, preview: bool, tag: str = "") -> list[Task]:
    """A task for each distinct image. The same command always gives the same names.

    `tag` marks default names, so that a trial never takes the name of the full result.
    """
    if output is not None and output.suffix and not output.is_dir() and not is_batch(inputs):
        format_for(output)
        pairs = [(inputs[0], output)]
    else:
        pairs = _name_all(inputs, output, tag)
    if not preview:
        return [Task(*pair) for pair in pairs]
    stems = Counter(_folded(target.with_suffix("")) for _, target in pairs)
    return [
        Task(source, target, _preview_of(target, stems[_folded(target.with_suffix(""))] > 1))
        for source, target in pairs
    ]


def _name_all(inputs: list[Path], folder: Path | None, tag: str) -> list[tuple[Path, Path]]:
    if folder is not None and folder.suffix.lower() in BY_SUFFIX and not folder.is_dir():
        raise InputError(f"several images cannot all go to {folder}; give -o a folder")
    found: dict[Path, tuple[Path, Path]] = {}
    for given in inputs:
        for source in _images_in(given, folder) if given.is_dir() else [given]:
            relative = source.relative_to(given) if given.is_dir() else Path(source.name)
            found.setdefault(source.parent.resolve() / source.name, (source, relative))
    found = _without_results(found)
    if not found:
        raise InputError(f"there is no image in {', '.join(map(str, inputs))}")

    # Inputs that would share a name keep enough of their own folders to differ.
    uses = Counter(_folded(relative) for _, relative in found.values())
    clashing = [path for path, (_, relative) in found.items() if uses[_folded(relative)] > 1]
    common = os.path.commonpath([path.parent for path in clashing]) if clashing else ""
    pairs, taken = [], set()
    for path, (source, relative) in sorted(found.items()):
        place = path.relative_to(common) if uses[_folded(relative)] > 1 else relative
        target = source if folder is None else folder / place
        mark = (_RESTORED if identity(target) == identity(source) else "") + tag
        stem, suffix, copy = _stem(target) + mark, _writable_suffix(source), 1
        target = target.with_name(stem + suffix)
        while _folded(target) in taken:
            copy += 1
            target = target.with_name(f"{stem}-{copy}{suffix}")
        taken.add(_folded(target))
        pairs.append((source, target))
    return pairs


def _images_in(folder: Path, output: Path | None) -> list[Path]:
    """Images at any depth, less hidden ones and those in the output folder."""
    images = []
    for parent, subfolders, names in os.walk(folder, onerror=_refuse_unlisted):
        subfolders[:] = [
            name
            for name in subfolders
            if name[0] != "."
            and (output is None or identity(Path(parent, name)) != identity(output))
        ]
        visible = [Path(parent, name) for name in names if name[0] != "."]
        images += [path for path in visible if path.suffix.lower() in BY_SUFFIX]
    return images


def _without_results(found: dict[Path, tuple[Path, Path]]) -> dict[Path, tuple[Path, Path]]:
    """Less what an earlier run wrote beside these inputs, which a folder or a glob picks up."""
    originals = {(path.parent, _stem(path)) for path in found}
    return {
        path: names
        for path, names in found.items()
        if (path.parent, path.name.rpartition(_RESTORED)[0]) not in originals
    }


def _stem(path: Path) -> str:
    return path.stem.removesuffix(".ome")


def _refuse_unlisted(error: OSError) -> None:
    raise InputError(f"cannot list the folder {error.filename}: {error.strerror}")


def _writable_suffix(source: Path) -> str:
    if source.suffix.lower() in BY_SUFFIX:
        return source.name.removeprefix(_stem(source))
    kind = recognise(source) if os.access(source, os.R_OK) and source.is_file() else None
    return source.suffix + (kind.suffixes[0] if kind else ".png")


def _preview_of(target: Path, shared_stem: bool) -> Path:
    return target.with_name((target.name if shared_stem else target.stem) + _PREVIEW)


def _folded(path: Path) -> str:
    """Some file systems do not tell upper case from lower."""
    return str(path).casefold()
