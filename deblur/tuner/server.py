"""Listen on this machine alone, until interrupted."""

import logging
import os
import secrets
import socket
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import uvicorn
from fastapi import FastAPI
from nicegui import app, ui

from deblur.ground.errors import InputError
from deblur.tuner import page, uploads
from deblur.tuner.guard import HOST, Guard
from deblur.tuner.state.app import AppState
from deblur.tuner.widgets import ASSETS

_PATIENCE = 30.0  # Seconds for which a page that has gone quiet is kept.


def serve(state: AppState, port: int, announce: Callable[[str], object]) -> None:
    """`announce` gets the address, once that answers. Port 0 is any free one."""
    token, outer = secrets.token_hex(16), FastAPI(openapi_url=None)
    with _listening(port) as listener:
        port = listener.getsockname()[1]
        ui.page("/")(lambda: page.build(state))
        app.add_route("/upload", partial(uploads.receive, state), methods=["PUT"])
        app.on_startup(lambda: announce(f"http://{HOST}:{port}/{token}/"))
        ui.run_with(
            outer,
            mount_path=f"/{token}",
            title="deblur",
            favicon=(ASSETS / "icon.svg").read_text(),
            dark=True,
            language="en-US",
            tailwind=False,
            reconnect_timeout=_PATIENCE,
            message_history_length=0,
            gzip_middleware_factory=None,
            show_welcome_message=False,
        )
        config = uvicorn.Config(
            Guard(outer, port, token),
            log_level="error",
            proxy_headers=False,
            ws_per_message_deflate=False,
            timeout_graceful_shutdown=2,
        )
        # NiceGUI looks at every object for its server, and one of torch's warns when looked at.
        warnings.filterwarnings("ignore", category=FutureWarning, module="nicegui")
        logging.getLogger("nicegui").setLevel(logging.ERROR)
        with suppress(KeyboardInterrupt):  # Uvicorn raises the signal again once it has stopped.
            uvicorn.Server(config).run([listener])


def _listening(port: int) -> socket.socket:
    try:
        listener = socket.create_server((HOST, port))
    except OSError as error:
        cause = os.strerror(error.errno or 0).lower()
        raise InputError(f"cannot listen on port {port}: {cause}; choose another --port") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
