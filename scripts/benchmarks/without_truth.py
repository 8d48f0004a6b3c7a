"""Suites with no score: blurred photographs to look at, and sharp ones to be left unchanged."""

from pathlib import Path

from scripts.benchmarks.trials import Suite, Trial, read_pixels

_LAI_KINDS = ("manmade", "natural", "people", "saturated", "text")
_LAI_SHARP = [f"lai/{kind}_0?.png" for kind in _LAI_KINDS]


def _unscored(file: Path) -> Trial:
    return Trial(read_pixels(file))


SUITES = (
    Suite("shaken", ["shaken/*.jpg"], _unscored),
    Suite("night", ["night/*.png"], _unscored),
    Suite("phones", ["phones/*.jpg"], _unscored),
    Suite("people", ["people/*_blurred.webp"], _unscored),
    Suite("sharp", ["set12/*.png", "set3c/*.png", "kohler/?.jpg", *_LAI_SHARP], _unscored),
    Suite("unseen", ["unseen/*.jpg"], _unscored),
)
