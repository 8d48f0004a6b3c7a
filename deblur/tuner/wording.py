"""Messages in the terms of the page, where options are controls."""

import logging
import re
from collections.abc import Iterable
from pathlib import Path

from deblur.ground.errors import InputError, is_out_of_memory
from deblur.ground.notices import Message, as_flag, worded
from deblur.tuner.state.choices import legible

# By option, or by option and the kind of its value. Quotes hold a control's label.
_CONTROLS = {
    "background": "“Background” under “More”",
    "dtype": "“Sample type” under “More”",
    "force": "“Apply the best guess” under “More”",
    "gain": "“Gain” under “More”",
    "iterations": "“Iterations” under “More”",
    "kernel": "“Formula or file”",
    "kernel=light": "the “Light” tool",
    "kernel=stars": "the word stars as the “Formula”",
    "kind": "“Kind of image” under “More”",
    "linear": "“Linear light” under “More”",
    "mask": "paint, with “Leave alone”",
    "output": "“Save as”",
    "overwrite": "“Replace existing files”",
    "prior": "“Positive” as the prior",
    "read_noise": "“Read noise” under “More”",
    "region": "the “Area” tool",
    "voxel_size": "“Voxel size” under “More”",
}


def as_control(option: str, value: str | None) -> str:
    """The page's spelling. What has no control is set when a command is started."""
    command = "tune" if option in ("hdu", "max_megapixels", "max_kernel_size") else "restore"
    control = _CONTROLS.get(f"{option}={(value or '').partition(':')[0]}") or _CONTROLS.get(option)
    return control or f"deblur {command}'s {as_flag(option, value)}"


def sentence(message: Message) -> str:
    """Capitalised, unless it starts with a file's name."""
    text = worded(message, as_control)
    is_word = re.match(r"[a-z']+ (?!exists|is an input)", text)
    return legible(text[0].upper() + text[1:] if is_word else text) + "."


def of_remarks(remarks: list[Message]) -> str:
    """Those of one image, as one sentence."""
    return sentence("; ".join(worded(each, as_control) for each in remarks))


def of_error(error: Exception) -> str:
    """What nobody foresaw also goes to the terminal, with its traceback."""
    if isinstance(error, InputError | OSError):
        return sentence(error.message if isinstance(error, InputError) else str(error))
    if is_out_of_memory(error):
        return "There is not enough memory. Close other programs, or open a smaller image."
    logging.getLogger(__name__).error("unexpected error", exc_info=error)
    return sentence(f"something went wrong: {type(error).__name__}: {error}")


def of_saved(target: Path, sidecars: Iterable[Path]) -> str:
    """The image, and what lies beside it."""
    others = " and ".join(path.name for path in sidecars)
    return legible(f"Saved {target}" + f", with {others}" * bool(others) + ".")
