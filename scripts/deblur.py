"""Blur an image, restore it and plot SNR curves: the same as `deblur compare`."""

import sys
from pathlib import Path

# Python puts scripts/ first on the path, where this file would hide the package.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from deblur.cli.app import main

if __name__ == "__main__":
    main(["compare", *sys.argv[1:]])
