"""Algorithm 1 through `solve`, against its direct transcription."""

from torch import Tensor

import deblur
from deblur.cli.console import show_table
from deblur.experiments.compare import PAPER_KERNEL, degrade
from deblur.feasibility.metrics import snr
from deblur.files.images import SAMPLE
from deblur.ground.devices import choose_device
from scripts.benchmarks.suites import read_image
from scripts.benchmarks.timing import median_seconds

_NOISE, _ITERATIONS = 0.01, 100


def transcription(blur: deblur.Blur, observed: Tensor, sharp: Tensor) -> list[float]:
    """The paper's algorithm box line by line, with an FFT pair for each A and Aᵀ."""
    radius = _NOISE * observed.numel() ** 0.5
    previous = x = observed
    history = [snr(x, sharp)]
    for n in range(1, _ITERATIONS + 1):
        w = x + 0.33 * (x - previous) if n % 2 else x
        blurred = blur(w)
        half_space = deblur.Ball(observed, radius).relax(blurred)
        at_w, step = blur.adjoint(blurred - half_space.project(blurred)), 1.0
        while True:
            trial = w - step * at_w
            blurred = blur(trial)
            at_trial = blur.adjoint(blurred - half_space.project(blurred))
            if step * (at_w - at_trial).norm() <= 0.5 * (w - trial).norm():
                break
            step /= 2
        previous, x = x, w - step * at_trial
        history.append(snr(x, sharp))
    return history


def run(device: str) -> None:
    """100 iterations on the 512×512 RGB sample, recording SNR, which waits for the device."""
    sharp = read_image(SAMPLE).to(choose_device(device))
    blur = deblur.Blur(PAPER_KERNEL, (512, 512)).to(sharp.device)
    observed, final = degrade(sharp, blur, _NOISE, seed=0), {}

    def direct() -> None:
        final["direct"] = transcription(blur, observed, sharp)[-1]

    def tuned() -> None:
        ball = deblur.Ball(observed, _NOISE * observed.numel() ** 0.5)
        problem = deblur.SplitFeasibility(blur, deblur.WholeSpace(), ball)
        solution = deblur.solve(
            problem, start=observed, reference=sharp, max_iterations=_ITERATIONS
        )
        final["tuned"] = solution.history.snr[-1]

    slow, fast = median_seconds(direct, tuned)
    row = (
        f"{slow:.3f}",
        f"{fast:.3f}",
        f"{slow / fast:.1f}",
        *(f"{each:.3f}" for each in final.values()),
    )
    show_table(("Direct/s", "Tuned/s", "Ratio", "Direct SNR", "Tuned SNR"), [row])
