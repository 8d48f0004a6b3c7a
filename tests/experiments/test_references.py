"""Published tables, and the results of an independent prototype."""

import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio

import deblur
from deblur.experiments.papers import kesornprom, li
from deblur.experiments.sparse import Signal


def test_deblurring_matches_the_reference_table(astronaut):
    reference = {
        "qu-xiu": (19.33, 20.55, 20.94, 21.24),
        "alternated-inertial-cq": (19.33, 20.60, 20.98, 21.26),
        "inertial-tseng": (19.33, 20.86, 21.43, 21.57),
    }
    comparison = deblur.compare(astronaut, list(reference))
    for name, expected in reference.items():
        solution = comparison.solutions[name]
        assert [solution.history.snr[n] for n in (0, 10, 30, 100)] == pytest.approx(
            expected, abs=0.05
        )
        psnr = peak_signal_noise_ratio(astronaut.numpy(), solution.x.clamp(0, 1).numpy())
        assert comparison.scores[name].psnr == pytest.approx(psnr, abs=1e-3)


def test_priors_and_baselines_improve_on_the_degraded_image(face):
    names = ["wiener", "richardson-lucy", "tv", "learned"]
    comparison = deblur.compare(face[0], names, kernel=np.tri(4, 6))
    assert all(comparison.scores[name].snr > comparison.degraded_scores.snr + 1 for name in names)


@pytest.mark.parametrize("row", li.ROWS, ids=lambda row: f"{row.table}-{row.start}")
def test_li_tables(row):
    solution = row.run()
    assert solution.stop_reason == "converged"
    assert solution.x.tolist() == pytest.approx(row.point, abs=2e-4 if row.table == 6 else 5e-5)
    assert row.table == 6 or solution.iterations == row.iterations


@pytest.mark.parametrize(
    ("case", "expected"),
    list(zip(kesornprom.CASES, [[483, 297], [623, 352], [580, 337], [427, 302]], strict=True)),
)
def test_kesornprom_cases(case, expected):
    assert [solution.iterations + 1 for solution in case.run().values()] == expected


def test_sparse_recovery_ranks_the_methods_as_the_paper_does():
    problem, signal = Signal(20).problem()
    names = ("alternated-inertial-cq", "qu-xiu", "relaxed-cq")
    solutions = [deblur.solve(problem, name, start=0 * signal) for name in names]
    gaps = [solution.distance_to_Q for solution in solutions]
    assert gaps == sorted(gaps)
    assert (solutions[0].x - signal).norm() < 0.01 * signal.norm()
