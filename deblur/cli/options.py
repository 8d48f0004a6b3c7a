"""The commands' arguments as records; `app.py` says what each one means."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, kw_only=True)
class Compare:
    """The arguments of `deblur compare`."""

    image: Path | None
    output: Path
    kernel: str
    noise: float
    solvers: str
    parameters: list[str] | None
    iterations: int
    seed: int
    device: str
    max_megapixels: float
    max_kernel_size: int


@dataclass(frozen=True, kw_only=True)
class Restore:
    """The arguments of `deblur restore`."""

    images: list[Path]
    output: Path | None
    kernel: str
    kernel_size: int | None
    save_kernel: Path | None
    noise: float | None
    strength: float
    prior: str | None
    weights: Path | None
    solver: str | None
    boundary: str
    linear: bool
    crop: str | None
    preview: bool
    overwrite: bool
    device: str
    tile: int | None
    scheduler: str | None
    max_megapixels: float
    max_kernel_size: int
