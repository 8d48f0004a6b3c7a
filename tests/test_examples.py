import runpy
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("name", "figure", "least"),
    [
        ("learn_steps", "gain", 0.1),
        ("learn_kernel", "likeness", 0.8),
        ("enlarge", "gain", 3),
        ("masked_fft", "gain", 10),
    ],
)
def test_an_example_does_what_it_says(name, figure, least, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(str(Path(__file__).parents[1] / f"examples/{name}.py"))[figure] > least
    assert (tmp_path / f"{name.replace('_', '-')}.png").stat().st_size > 5000
