"""`deblur tune`."""

import threading
import webbrowser
from contextlib import closing
from importlib.util import find_spec

from deblur.cli import console, flags
from deblur.ground.errors import InputError


def run(arguments: flags.Tune) -> None:
    """Check what was given, then serve the page until interrupted."""
    if find_spec("nicegui") is None:
        raise InputError('the page needs the tune extra; in a clone, run pip install ".[tune]"')
    from deblur.batch.finding import require_image
    from deblur.batch.job import Job
    from deblur.ground.devices import choose_device
    from deblur.ground.options import Options
    from deblur.tuner.server import serve
    from deblur.tuner.state.app import AppState
    from deblur.tuner.state.scratch import temporary_folder

    def announce(address: str) -> None:
        console.say(address)
        if not arguments.no_browser:
            # A browser that runs in the terminal does not return until it is closed.
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

    console.check_device(arguments.device)
    device = None if arguments.device == "auto" else str(choose_device(arguments.device))
    first = Options(kernel=arguments.kernel, device=device)
    base = flags.filled(Job, arguments, hdu=None).with_options(first)
    with temporary_folder() as scratch, closing(AppState(scratch, base, console.say)) as state:
        if (image := arguments.image) is not None:
            require_image(image)
            state.take(state.opened(image, hdu=arguments.hdu))
        serve(state, arguments.port, announce)
