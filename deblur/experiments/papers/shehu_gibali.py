"""Shehu and Gibali (2020), Section 4: sparse recovery and deblurring."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import torch
from torch import Tensor

from deblur import vectors
from deblur.experiments.compare import PAPER_SOLVERS, compare
from deblur.experiments.papers.report import Example, Reproduction, Table, numbered
from deblur.operators.matrix import Matrix
from deblur.problems.split import SplitFeasibility
from deblur.results import Panel
from deblur.sets import L1Ball, Point
from deblur.solvers.base import Solver
from deblur.solvers.extragradient import AlternatedInertialCQ
from deblur.solvers.loop import solve
from deblur.solvers.searches import Armijo
from deblur.solvers.solution import Solution

_ROWS, _COLUMNS, _ITERATIONS = 120, 512, 1000
# Table 1's seconds, objective and last step. Its rows for [23] and [40] are one method; these
# are the times of [40].
_TABLE_1 = {
    10: {
        "qu-xiu": (0.412, 0.0011, 0.0677),
        "relaxed-cq": (0.149, 0.0014, 0.1066),
        "alternated-inertial-cq": (0.021, 0.000765, 0.00595),
    },
    20: {
        "qu-xiu": (0.433, 0.0045, 0.1205),
        "relaxed-cq": (0.130, 0.0083, 0.2396),
        "alternated-inertial-cq": (0.032, 0.00047, 0.01128),
    },
    30: {
        "qu-xiu": (0.406, 0.0091, 0.1261),
        "relaxed-cq": (0.141, 0.0176, 0.3529),
        "alternated-inertial-cq": (0.024, 0.0108, 0.01141),
    },
}
_TABLE_2 = {"alternated-inertial-cq": 24.2813, "qu-xiu": 36.445, "inertial-tseng": 28.435}
_SWEEP = (2, 3, 5, 10, 20, 50)


def sparse_problem(nonzeros: int) -> tuple[SplitFeasibility, Tensor]:
    """Example 4.1 from seed 0, and its signal."""
    random = np.random.default_rng(0)
    matrix, signal = random.normal(size=(_ROWS, _COLUMNS)), np.zeros(_COLUMNS)
    signal[random.choice(_COLUMNS, nonzeros, replace=False)] = random.uniform(-2, 2, nonzeros)
    data, radius = torch.from_numpy(matrix @ signal), float(np.abs(signal).sum())
    return SplitFeasibility(Matrix(matrix), L1Ball(radius), Point(data)), torch.from_numpy(signal)


def sparse_recovery() -> Reproduction:
    """Table 1 and Figures 1 to 4."""
    rows, charts, examples = [], {}, []
    for figure, (nonzeros, published) in enumerate(_TABLE_1.items(), 1):
        problem, signal = sparse_problem(nonzeros)
        panels, objectives, solutions = [], {}, {}
        for name, (seconds, objective, step) in published.items():
            ours, values = _recover(problem, name, signal)
            objectives[name], solutions[name] = numbered(values), ours
            pairs = objective, values[-1], step, ours.history.step_norm[-1], seconds, ours.seconds
            error = vectors.distance(ours.x, signal) / vectors.norm(signal)
            rows.append((str(nonzeros), name, *(f"{value:.2g}" for value in (*pairs, error))))
            curves = {"true": numbered(signal.tolist()), "recovered": numbered(ours.x.tolist())}
            panels.append(Panel(f"{name}, K = {nonzeros}", "Index", "Value", curves, stems=True))
        panels.append(Panel("Objective", "Iteration", "½‖Ax − b‖²", objectives))
        run = partial(solve, problem, start=0 * signal, tolerance=0, max_iterations=_ITERATIONS)
        examples.append(Example(f"Sparse recovery, K = {nonzeros}", run, solutions))
        charts[f"shehu-gibali-figure-{figure}"] = panels
    columns = (
        "K",
        "Method",
        "Obj: paper",
        "ours",
        "Err: paper",
        "ours",
        "Time: paper",
        "ours",
        "Error",
    )
    sweep, charts["shehu-gibali-figure-4"] = _inertia_sweep()
    remarks = [
        "The paper gives no seed, start or radius, so only the ranking is comparable. "
        "We take seed 0, start at 0, and the signal's own l1 norm. Error is relative.",
        "The paper's Algorithm 1 takes a tenth of Qu-Xiu's time or less, but an iteration of each "
        "does the same work, so that cannot be matched at 1000 iterations each.",
    ]
    return Reproduction(
        [Table("Shehu and Gibali, Table 1", columns, list(rows)), sweep],
        remarks,
        charts,
        examples=examples,
    )


def deblurring(image: Tensor, others: Mapping[str, str | Solver]) -> Reproduction:
    """Table 2 and Figure 5, on `image` in place of Lenna, and with any `others` too."""
    comparison = compare(image, {**{name: name for name in PAPER_SOLVERS}, **others})
    rows = [
        (
            name,
            f"{_TABLE_2[name]:.1f}" if name in _TABLE_2 else "",
            f"{ours.seconds:.2f}",
            *(f"{ours.history.snr[: n + 1][-1]:.2f}" for n in (0, 10, 30, 100)),
        )
        for name, ours in comparison.solutions.items()
    ]
    columns = ("Method", "Time: paper", "ours", "SNR at 0", "10", "30", "100")
    leader = max(comparison.scores, key=lambda name: comparison.scores[name].snr)
    remark = (
        "The paper states neither the Gaussian's width nor the noise, and Lenna is not ours to "
        "ship: we take width 2, noise 0.01 and the astronaut. The paper ranks "
        f"alternated-inertial-cq first; here {leader} leads. Its times are another machine's."
    )
    return Reproduction(
        [Table("Shehu and Gibali, Table 2", columns, list(rows))], [remark], {}, comparison
    )


def _recover(
    problem: SplitFeasibility, solver: str | Solver, like: Tensor
) -> tuple[Solution, list[float]]:
    objectives: list[float] = []
    solution = solve(
        problem,
        solver,
        start=torch.zeros_like(like),
        tolerance=0,
        max_iterations=_ITERATIONS,
        callback=lambda step: objectives.append(float(problem.residual(step.x).square().sum()) / 2),
    )
    return solution, objectives


def _inertia_sweep() -> tuple[Table, list[Panel]]:
    """K = 20 with μ = 1/n, each at 99% of the inertia that it allows, and at none."""
    problem, signal = sparse_problem(20)
    inertias = [0.99 * (n - 1) / (n + 1) for n in _SWEEP]

    def objective(n: int, inertia: float) -> float:
        solver = AlternatedInertialCQ(inertia=inertia, search=Armijo(bound=1 / n))
        return _recover(problem, solver, signal)[1][-1]

    inertial = [objective(n, inertia) for n, inertia in zip(_SWEEP, inertias, strict=True)]
    plain = [objective(n, 0) for n in _SWEEP]
    table = Table(
        "Shehu and Gibali, Figure 4 (the paper prints no values)",
        ("mu", "Inertia", "Objective", "With no inertia"),
        [
            (f"1/{n}", *(f"{value:.2g}" for value in values))
            for n, *values in zip(_SWEEP, inertias, inertial, plain, strict=True)
        ],
    )
    curves = {"inertia θ": (inertias, inertial), "same μ, no inertia": (inertias, plain)}
    return table, [
        Panel(
            "K = 20, μ = 1/n",
            "θ = 0.99 (1 − μ)/(1 + μ)",
            "Objective after 1000 iterations",
            dict(curves),
        )
    ]
