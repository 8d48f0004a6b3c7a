"""The results of `deblur compare` as ``metrics.json``."""

import json
import math
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from deblur.files.disk import atomic_write
from deblur.files.results import Comparison

FORMAT = 1
_FIRST_COLUMNS = b"image,kernel,noise,seed,method,", b"signal,noise,seed,method,"


def write_metrics(
    path: Path, comparison: Comparison, settings: dict[str, Any], labels: dict[str, str]
) -> None:
    """Write strict JSON, in which a value that is not finite is null. `labels` are by name."""
    names = {label: name for name, label in labels.items()}
    solvers = {
        names[label]: {
            "label": label,
            "snr": solution.history.snr,
            "step_norm": solution.history.step_norm,
            "seconds": solution.seconds,
            "stop_reason": solution.stop_reason,
            "elapsed": solution.history.seconds,
            "calls": solution.history.calls,
            "distance_to_C": solution.distance_to_C,
            "distance_to_Q": solution.distance_to_Q,
            "objective": solution.history.objective,
            "distances_to_C": solution.history.distance_to_C,
            "distances_to_Q": solution.history.distance_to_Q,
            "error": solution.history.error,
            "final": asdict(comparison.scores[label]),
        }
        for label, solution in comparison.solutions.items()
    }
    degraded = asdict(comparison.degraded_scores)
    document = {"format": FORMAT, "settings": settings, "degraded": degraded, "solvers": solvers}
    with atomic_write(path) as file:
        file.write(json.dumps(_finite(document), indent=1, allow_nan=False).encode() + b"\n")


def is_results_folder(folder: Path) -> bool:
    """Whether an earlier comparison wrote there."""
    with suppress(OSError), (folder / "runs.csv").open("rb") as file:
        if file.readline(100).startswith(_FIRST_COLUMNS):
            return True
    with suppress(OSError, ValueError, AttributeError):
        return bool(
            json.loads((folder / "metrics.json").read_bytes()).keys() >= {"format", "solvers"}
        )
    return False


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
