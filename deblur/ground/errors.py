"""The one exception that means "the input is at fault", and checks that raise it."""

import errno
import math
from collections.abc import Collection

from deblur.ground.notices import Message

OUT_OF_MEMORY = "there is not enough memory; try a smaller image, --crop or --tile"
_OUT_OF_MEMORY = (
    "out of memory",
    "ALLOC_FAILED",
    "CUFFT_INTERNAL_ERROR",  # What cuFFT says when it finds no room for its plan.
    "can't allocate memory",
    "not enough memory",
    "Not enough memory",
    "bad_alloc",
    "can't start new thread",
)


class InputError(ValueError):
    """An argument or file cannot be used; the message gives the cause and the remedy."""

    def __init__(self, message: Message = "", *details: object) -> None:
        super().__init__(str(message), *details)
        self.message = message
        """For a front end to word."""


def is_out_of_memory(error: BaseException) -> bool:
    """Whether a device or the machine ran out. Only CUDA has an exception class for that."""
    if isinstance(error, RuntimeError):
        return any(sign in str(error) for sign in _OUT_OF_MEMORY)
    return isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM


def require_between(
    name: str, value: float, low: float, high: float = math.inf, *, allow_low: bool = False
) -> float:
    """Return `value` if it lies in (low, high), or in [low, high) with `allow_low`."""
    if not (low < value < high or (allow_low and value == low)):
        lower = f"at least {low:g}" if allow_low else f"above {low:g}"
        upper = "finite" if high == math.inf else f"below {high:.4g}"
        raise InputError(f"{name} must be {lower} and {upper}, not {value:g}")
    return value


def require_choice(name: str, value: str, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if value not in choices:
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")
    return value
