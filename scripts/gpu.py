"""Check a GPU against the CPU, time it, and write the table for docs/benchmarks.md."""

import argparse
import sys
from pathlib import Path

# Python puts scripts/ first on the path, where deblur.py would hide the package.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from deblur.ground.devices import choose_device, fallback_warnings
from deblur.ground.errors import InputError
from scripts.benchmarks import agreement, gpu

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)  # Typer would be one more to install.
    parser.add_argument("--device", default="auto", help="auto, cuda, cuda:N, mps or cpu")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/gpu.md"))
    arguments = parser.parse_args()
    try:
        sys.stderr.writelines(f"warning: {line}\n" for line in fallback_warnings(arguments.device))
        device = choose_device(arguments.device)
        sys.exit(not gpu.run(device, agreement.CHECKS, gpu.jobs(), arguments.output))
    except (InputError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
