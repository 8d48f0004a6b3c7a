"""What the command line tells the parts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import deblur.ground.options
from deblur.cli.console import warn

DEFAULT_EFFORT = deblur.ground.options.Options.effort
DATA_PAGE = "docs/evaluation-data.md"


@dataclass(frozen=True)
class Options:
    """See `scripts/benchmark.py --help`."""

    data: Path = Path()
    effort: str = DEFAULT_EFFORT
    only: str = ""
    pictures: Path | None = None
    megapixels: Sequence[float] = ()
    rounds: int = 1
    device: str = "cpu"

    @property
    def flags(self) -> list[str]:
        """For a command that a part runs."""
        return ["--effort", self.effort, "--device", self.device]

    def files(self, *patterns: str) -> list[Path]:
        """The data's files, sorted within each pattern."""
        return [file for pattern in patterns for file in sorted(self.data.glob(pattern))]

    def chosen(self, cases: Iterable[Path]) -> list[Path]:
        """Those that `--only` lets through."""
        found = [case for case in cases if self.only in case.stem]
        if not found:
            warn(f"skipped: no case's name holds {self.only!r}")
        return found
