"""The numerical paths, each as a function of an image whose results any device must repeat."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

import deblur
from deblur.experiments.methods import NAMES
from deblur.feasibility.kernels import gaussian

Work = Callable[[Tensor], list[Tensor]]


def every_method(image: Tensor) -> list[Tensor]:
    """A few steps of each solver, prior and baseline."""
    comparison = deblur.compare(image, NAMES, kernel="box:size=3", iterations=3, repeats=1)
    return [solution.x for solution in comparison.solutions.values()]


def every_stop(image: Tensor) -> list[Tensor]:
    """The iterations and calls to a tolerance, though a device runs ahead of the test."""
    rule: dict[str, Any] = {"tolerance": 0.01, "iterations": 60, "repeats": 1}
    found = deblur.compare(image[:, :32, :32], deblur.SOLVERS.keys(), **rule).solutions.values()
    return [image.new_tensor([each.iterations, each.history.calls[-1]]) for each in found]


def every_set(image: Tensor) -> list[Tensor]:
    """The priors as C."""
    names = ["qu-xiu+box", "cq+tv", "alternated-inertial-cq+learned"]
    comparison = deblur.compare(image, names, iterations=3, repeats=1)
    return [solution.x for solution in comparison.solutions.values()]


def every_restoration(image: Tensor) -> list[Tensor]:
    """In tiles, with a border, a dead pixel and clipping."""
    methods: list[dict[str, Any]] = [{"prior": "tv"}, {}, {"prior": lambda x, level: x}]
    methods.append({"solver": "cq", "linear": True})
    image = _blurred(image, "box:size=3").clamp_max(0.8)
    image[:, :6], image[:, 50, 50] = 0, 0
    return [deblur.restore(image, "box:size=3", tile=64, **method).image for method in methods]


def best_effort(image: Tensor) -> list[Tensor]:
    """What the restoration adds, in which TF32's rounding would show."""
    image = _blurred(image, "disk:radius=2")
    given: dict[str, Any] = {"noise": 0.01, "effort": "best", "linear": False}
    return [deblur.restore(image, "disk:radius=2", **given).image - image]


def every_boundary(image: Tensor) -> list[Tensor]:
    """A blur and its adjoint."""
    blurs = [deblur.Blur("box:size=2", image.shape[1:], b) for b in ("valid", "reflect", "zero")]
    blurs = [blur.to(image.device) for blur in blurs]
    return [deblur.L1Ball(5).project(blur.adjoint(blur(image))) for blur in blurs]


def estimation(image: Tensor) -> list[Tensor]:
    """What a blind estimate's kernel does to the image."""
    kernel = deblur.estimate_kernel(_blurred(image, "disk:radius=2"), 9)
    return [deblur.Blur(kernel, image.shape[1:], "reflect")(image) - image]


def counts_in_a_volume(image: Tensor) -> list[Tensor]:
    """Richardson–Lucy."""
    volume = (200 * image[1, :48, :48].repeat(12, 1, 1) + 10).round()
    given: dict[str, Any] = {"iterations": 10, "background": 10, "gain": 1}
    return [deblur.restore(volume, gaussian(1, sigma_z=1), "poisson", **given).image]


def complex_and_sparse(image: Tensor) -> list[Tensor]:
    """A masked FFT; and a sparse matrix under a level set that starts at its kink."""
    x = image[0, :16, :16] + 1j * image[1, :16, :16]
    fft = deblur.Operator(lambda z: torch.fft.fft2(z) / 17, like=x)
    matrix = scipy.sparse.random(20, 16, 0.3, dtype=np.float32, random_state=0)
    cases = [
        (deblur.Mask(image[2, :16, :16] > image[2, :16, :16].mean()) @ fft, deblur.L1Ball(200), x),
        (
            deblur.Matrix(matrix).to(image.device),
            deblur.LevelSet(lambda z: z.square().sum().sqrt() - 2),
            x.real[0],
        ),
    ]
    problems = [(deblur.SplitFeasibility(A, C, deblur.Ball(A(z), 0.01)), z) for A, C, z in cases]
    return [deblur.solve(each, start=0 * z, max_iterations=10).x for each, z in problems]


def gradients_of_a_batch(image: Tensor) -> list[Tensor]:
    """With respect to a kernel, through five iterations."""
    kernel, observed = torch.nn.Parameter(image.new_full((3, 3), 0.11)), image[:, :24, :24]
    blur = deblur.Blur(kernel, (24, 24))
    problem = deblur.SplitFeasibility(blur, deblur.Box(), deblur.Ball(observed, 0.01))
    x = deblur.solve(problem, start=observed, max_iterations=5, differentiable=True, batched=True).x
    return [x.detach(), *torch.autograd.grad(x.square().sum(), kernel)]


class Check(NamedTuple):
    """Each result may differ from the CPU's by `tolerance` times its length."""

    work: Work
    tolerance: float

    def gap(self, image: Tensor, device: torch.device) -> float:
        """The largest such share; NaN if a result is not a number."""
        gaps, placed = [], image.to(device)
        for found, expected in zip(self.work(placed), self.work(image), strict=True):
            if found.device != placed.device:
                raise RuntimeError(f"a result came back on {found.device}")
            gaps.append((found.cpu() - expected).norm() / expected.norm())
        return float(torch.stack(gaps).max())


# Networks round to bfloat16 at the usual effort, and a stop may fall one iteration either way.
CHECKS = [
    Check(every_boundary, 1e-3),
    Check(every_method, 0.01),
    Check(every_stop, 0.1),
    Check(every_set, 0.01),
    Check(complex_and_sparse, 1e-3),
    Check(gradients_of_a_batch, 1e-3),
    Check(every_restoration, 0.01),
    Check(best_effort, 2e-4),
    Check(counts_in_a_volume, 1e-3),
    Check(estimation, 0.1),
]


def _blurred(image: Tensor, kernel: str) -> Tensor:
    return deblur.Blur(kernel, image.shape[1:], "reflect").to(image)(image)
