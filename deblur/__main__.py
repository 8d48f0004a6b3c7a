"""``python -m deblur``."""

from deblur.cli.app import main

if __name__ == "__main__":
    main()
