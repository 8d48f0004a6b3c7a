"""The images that a command names or that its folders hold, and why any other file is not one."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from deblur.batch import ledger
from deblur.files.disk import identity, is_partial
from deblur.files.formats.raw import reader as raw
from deblur.files.formats.raw.recognition import is_named_raw
from deblur.files.images import BY_SUFFIX, without_packing
from deblur.files.video.recognition import is_named_video
from deblur.ground.errors import InputError


@dataclass(frozen=True)
class Input:
    """An input, its place under the output folder, and whether the user named it."""

    path: Path
    relative: Path
    is_named: bool


@dataclass
class Found:
    """Sources by their true place; and the reasons for what was passed over, or has failed."""

    sources: dict[Path, Input] = field(default_factory=dict)
    passed: dict[Path, str] = field(default_factory=dict)
    failed: dict[Path, str] = field(default_factory=dict)


def find(inputs: list[Path], output: Path | None) -> Found:
    """Search folders at any depth."""
    found = Found()
    for given in sorted(inputs, key=os.path.isdir):
        is_folder = os.path.isdir(given)
        for path in _images_in(given, output, found) if is_folder else [given]:
            relative = path.relative_to(given) if is_folder else Path(path.name)
            place = Path(os.path.realpath(path.parent), path.name)
            found.sources.setdefault(place, Input(path, relative, not is_folder))
    for source in found.sources.values():
        found.passed.pop(source.path, None)
    return found


def require_image(path: Path, may_be_output: bool = False) -> None:
    """Refuse a name that nothing has. It `may_be_output` if it stands where ``cp`` takes one."""
    if not os.path.lexists(path):
        advice = ", or put -o before it if it is for the result" * may_be_output
        raise InputError(f"there is no image {path}; check the path{advice}")


def _images_in(folder: Path, output: Path | None, found: Found) -> list[Path]:
    def unlisted(error: OSError) -> None:
        found.failed[Path(error.filename)] = f"cannot list the folder: {error.strerror}"

    images = []
    for parent, subfolders, names in os.walk(folder, onerror=unlisted):
        for name in sorted(subfolders):
            if reason := _against_folder(Path(parent, name), output):
                found.passed[Path(parent, name)] = reason
                subfolders.remove(name)
        for path in (Path(parent, name) for name in sorted(names)):
            if path.name == ledger.NAME or is_partial(path.name):
                continue
            if path.name.startswith("."):
                found.passed[path] = "it is hidden; name it to restore it"
            elif is_named_raw(path) and not raw.is_available():
                found.passed[path] = raw.NEEDS_EXTRA
            elif is_named_video(path):
                found.passed[path] = "it is a video, which takes long; name it to restore it"
            elif not is_named_raw(path) and without_packing(path).suffix.lower() not in BY_SUFFIX:
                found.passed[path] = "its suffix is of no supported format; name it to try it"
            else:
                images.append(path)
    return images


def _against_folder(folder: Path, output: Path | None) -> str:
    if output is not None and identity(folder) == identity(output):
        return "it is the output folder"
    if folder.name.startswith("."):
        return "it is a hidden folder; name it to restore it"
    return "it is a link to a folder; name it to restore it" if os.path.islink(folder) else ""
