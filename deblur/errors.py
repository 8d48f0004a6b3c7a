"""The one exception that means "the input is at fault", and checks that raise it."""

import math
from collections.abc import Collection


class InputError(ValueError):
    """An argument or file cannot be used; the message gives the cause and the remedy."""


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
