"""The kernels that the page offers: the one in use, its runners-up, and the one before paint."""

import io
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from pathlib import Path
from threading import Lock

from cachetools import LRUCache
from torch import Tensor

from deblur.diagnosis.findings import Diagnosis, Verdict
from deblur.feasibility.operators.varying import VaryingBlur
from deblur.files.kernels import write_kernel
from deblur.formation.regional_blur import RegionalBlur
from deblur.ground.notices import Kind
from deblur.ground.options import Voxel
from deblur.tuner.state.diagnoses import Request
from deblur.tuner.state.screen import kernel_address, regions_address

_KEPT = 64


@dataclass(frozen=True, eq=False)
class Candidate:
    """A kernel; or the central one of a blur that is `varying`."""

    title: str
    kernel: Tensor
    varying: VaryingBlur | RegionalBlur | None = None
    is_estimate: bool = False

    @classmethod
    def of(cls, found: Diagnosis) -> "Candidate":
        """An image that is left unchanged may well be blurred, so no title denies that."""
        if found.is_blurred:
            title = "Kernel" if found.verdict is Verdict.GIVEN else "Estimate"
            title = "Regions" if isinstance(found.varying, RegionalBlur) else title
        else:
            title = "Not found" if found.verdict is Verdict.UNEXPLAINED else "Unchanged"
        return cls(title, found.kernel, found.varying, found.is_doubted)

    def address(self) -> str:
        """Of its picture."""
        if isinstance(self.varying, RegionalBlur):
            return regions_address(self.varying)
        return kernel_address(self.kernel)

    def as_file(self, voxel: Voxel = (None, None)) -> tuple[str, bytes]:
        """The name and content of a file that holds all of it, and a volume's `voxel`."""
        suffix = ".csv" if self.kernel.ndim == 2 else ".tif"
        suffix = ".npz" if self.varying is not None or self.is_estimate else suffix
        parts = self.kernel, self.varying, self.is_estimate
        write_kernel(file := io.BytesIO(), Path("kernel" + suffix), *parts, voxel)
        return "kernel" + suffix, file.getvalue()


@dataclass(frozen=True)
class Pick:
    """One of some candidates, which is given through a file, as the command would give it."""

    path: Path
    place: int
    candidates: tuple[Candidate, ...] = field(compare=False)


class Candidates:
    """Remembers each estimate that was made without paint."""

    def __init__(self) -> None:
        self._unpainted, self._lock = LRUCache[Hashable, Diagnosis](_KEPT), Lock()

    def of(self, request: Request, found: Diagnosis) -> tuple[Candidate, ...]:
        """The one in use comes first."""
        is_resized = any(each.kind is Kind.BETTER_SIZE for each in found.warnings)
        others = [
            Candidate("Best fit", each)
            if is_resized
            else Candidate(f"Runner-up {n}", each, None, True)
            for n, each in enumerate(found.runners_up, 1)
        ]
        with self._lock:
            if not request.choices.strokes:
                self._unpainted[_key(request)] = found
            before = self._unpainted.get(_key(request))
        if before and before.is_blurred and not before.kernel.equal(found.kernel):
            others.append(
                Candidate("Before paint", before.kernel, before.varying, before.is_doubted)
            )
        return Candidate.of(found), *others


def _key(request: Request) -> Hashable:
    unpainted = replace(request, choices=replace(request.choices, strokes=()))
    return unpainted.diagnosis_key, request.pages
