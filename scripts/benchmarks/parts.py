"""The parts of the benchmark, and the files that each needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from deblur.cli.console import warn
from deblur.ground.errors import InputError, require_choice
from scripts.benchmarks import (
    blind,
    burst,
    enlargement,
    lights,
    optics,
    photometry,
    photons,
    quality,
    roll,
    scale,
    tuned_path,
    volumes,
    with_truth,
    without_truth,
)
from scripts.benchmarks.options import DATA_PAGE, Options


@dataclass(frozen=True)
class Part:
    """`needs` holds patterns, each of which must match a file of the data."""

    run: Callable[[Options], object]
    needs: Sequence[str] = ()
    takes_effort: bool = True
    takes_device: bool = False

    def lack(self, data: Path | None) -> str | None:
        """What it needs and `data` does not have."""
        if data is None:
            return "--data" if self.needs else None
        return next((str(data / each) for each in self.needs if not any(data.glob(each))), None)


def _peers(options: Options) -> None:
    try:
        from scripts.benchmarks import peers
    except ImportError:
        warn("skipped: deepinv is missing; install the [benchmark] extra")
        return
    peers.total_variation(options.data)
    peers.learned(options.data)


def _optics(_: Options) -> None:
    if not find_spec("psf_generator"):
        warn("skipped: psf-generator is missing; install the [benchmark] extra")
        return
    optics.run()


def _video(options: Options) -> None:
    if not (find_spec("av") and find_spec("cv2")):
        warn("skipped: PyAV or OpenCV is missing; install the [video] extra")
        return
    from scripts.benchmarks import video

    video.run(options, options.files(_CLIPS))


def _tuning(_: Options) -> None:
    if not (find_spec("playwright") and find_spec("nicegui")):
        warn("skipped: playwright or nicegui is missing; install the [test] extra")
        return
    from scripts.benchmarks import tuning

    tuning.run()


_SET12 = ("set12/*.png", "kernels/levin2.csv", "kernels/levin4.csv")
_SET3C, _CAPTURES = "set3c/*.png", "captures/*.npz"
_CLIPS = "video/*/sharp3.webp"
_SUITES = (*with_truth.SUITES, *lights.SUITES, roll.SUITE, *without_truth.SUITES, photons.SUITE)

PARTS = {
    "tuned": Part(
        lambda given: tuned_path.run(given.device), takes_effort=False, takes_device=True
    ),
    "fields": Part(quality.other_fields),
    "scale": Part(scale.sizes, takes_device=True),
    "volumes": Part(lambda _: volumes.run(), takes_effort=False),
    "photometry": Part(lambda given: photometry.run(given.only), takes_effort=False),
    "optics": Part(_optics, takes_effort=False),
    "tuning": Part(_tuning, takes_effort=False),
    "suites": Part(quality.suites, (*_SET12, _SET3C, _CAPTURES)),
    "blind": Part(lambda given: blind.run(given.data), (_CAPTURES, _SET12[0]), takes_effort=False),
    "enlargement": Part(lambda given: enlargement.run(given.data), _SET12[:1], takes_effort=False),
    "peers": Part(_peers, _SET12, takes_effort=False),
    "efforts": Part(
        scale.efforts, (*scale.DETAILED, scale.SHAKE), takes_effort=False, takes_device=True
    ),
    "burst": Part(burst.run, burst.NEEDS),
    "video": Part(_video, (_CLIPS,)),
    "burst-scale": Part(scale.bursts, takes_device=True),
    "focus-speed": Part(scale.missed_focus, (with_truth.DEFOCUSED,), takes_device=True),
    **{suite.name: Part(suite.run, suite.patterns) for suite in _SUITES},
}


def choose(names: Sequence[str], data: Path | None) -> list[str]:
    """The named parts, all checked before any runs; or else every part that has its files."""
    if data is not None and not data.is_dir():
        raise InputError(f"{data} is not a folder; --data is laid out as {DATA_PAGE} says")
    if not names:
        if lacking := [name for name, part in PARTS.items() if part.lack(data)]:
            warn(f"skipped for want of data (see {DATA_PAGE}): {' '.join(lacking)}")
        return [name for name in PARTS if name not in lacking]
    chosen = [require_choice("part", name, PARTS) for name in names]
    for name in chosen:
        if lack := PARTS[name].lack(data):
            raise InputError(f"{name} needs {lack}, laid out as {DATA_PAGE} says")
    return chosen
