"""Shehu and Gibali (2020), Section 4: sparse recovery and deblurring."""

from collections.abc import Mapping

import torch
from torch import Tensor

from deblur.experiments import summary
from deblur.experiments.compare import PAPER_SOLVERS, WHY_TSENG_LEADS, compare
from deblur.experiments.methods import is_plain
from deblur.experiments.papers.report import Reproduction, Table
from deblur.experiments.procedure import Procedure
from deblur.experiments.sparse import Signal, recover
from deblur.feasibility.solvers.base import Solver
from deblur.feasibility.solvers.extragradient import AlternatedInertialCQ
from deblur.feasibility.solvers.loop import solve
from deblur.feasibility.solvers.searches import Armijo
from deblur.files.results import Panel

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


def sparse_recovery(others: Mapping[str, str | Solver], iterations: int = 1000) -> Reproduction:
    """Table 1 and Figures 1 to 4, with any `others` too."""
    rows, charts = [], {}
    plain = {label: solver for label, solver in others.items() if is_plain(solver)}
    for figure, (nonzeros, published) in enumerate(_TABLE_1.items(), 1):
        solvers = {**{name: name for name in published}, **plain}
        found = recover(Signal(nonzeros), solvers, Procedure(iterations))
        for run in found.runs:
            theirs = published.get(run.method, ()) if solvers[run.method] == run.method else ()
            seconds, objective, step = [f"{value:.2g}" for value in theirs] or ["", "", ""]
            ours = {name: f"{value:.2g}" for name, value in run.values.items()}
            pairs = objective, ours["objective"], step, ours["step"], seconds, ours["seconds"]
            rows.append(
                (str(nonzeros), run.method, *pairs, ours["error"], str(run.values["calls"]))
            )
        curves = summary.curves(found.runs, "objective")
        curves += summary.curves(found.runs, "relative_error")
        charts[f"shehu-gibali-figure-{figure}"] = found.stems() + curves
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
        "Calls",
    )
    sweep, charts["shehu-gibali-figure-4"] = _inertia_sweep(iterations)
    remarks = [
        "The paper gives no seed, start or radius, so only the ranking is comparable. "
        "We take seed 0, start at 0, and the signal's own l1 norm. Error is relative.",
        "The paper's Algorithm 1 takes a tenth of Qu-Xiu's time or less, but an iteration of each "
        "does the same work, so that cannot be matched at 1000 iterations each.",
    ]
    remarks += [
        f"{name} is for images, and has no row here." for name in others if name not in plain
    ]
    tables = [Table("Shehu and Gibali, Table 1", columns, rows), sweep]
    return Reproduction(tables, remarks, charts)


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
    remarks = [
        "Lenna is not ours to ship: we take the astronaut, a Gaussian of width 2 and noise 0.01. "
        "The paper's times are another machine's."
    ]
    ours, tseng = (comparison.scores[n].snr for n in ("alternated-inertial-cq", "inertial-tseng"))
    remarks += [WHY_TSENG_LEADS] * (tseng > ours)
    table = Table("Shehu and Gibali, Table 2", columns, rows)
    return Reproduction([table], remarks, {}, comparison)


def _inertia_sweep(iterations: int) -> tuple[Table, list[Panel]]:
    """K = 20 with μ = 1/n, each at 99% of the inertia that it allows, and at none."""
    problem, signal = Signal(20).problem()
    inertias = [0.99 * (n - 1) / (n + 1) for n in _SWEEP]

    def objective(n: int, inertia: float) -> float:
        solver = AlternatedInertialCQ(inertia=inertia, search=Armijo(bound=1 / n))
        start = torch.zeros_like(signal)
        found = solve(problem, solver, start=start, tolerance=0, max_iterations=iterations)
        return found.distance_to_Q**2 / 2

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
            f"Objective after {iterations} iterations",
            dict(curves),
        )
    ]
