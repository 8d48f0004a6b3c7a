"""Take an image or a kernel, as the body of a request.

The query's ``kind`` is ``kernel``, or ``kernel:NAME`` for one of a file's several; ``replace``, for
an image that is to be opened whatever is lost; ``image``, to ask first if that would be anything;
or ``dropped``, for a file that may be either.
"""

import os
import re
import shutil
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import cast

from nicegui import app
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, PlainTextResponse, Response

from deblur.files import images
from deblur.files.kernels import load_kernel
from deblur.ground.errors import InputError
from deblur.ground.notices import Kind, Notice, worded
from deblur.tuner import wording
from deblur.tuner.state.app import AppState, require_single
from deblur.tuner.state.candidates import Candidate
from deblur.tuner.state.choices import legible
from deblur.tuner.state.session import Session
from deblur.tuner.state.workspace import Workspace
from deblur.tuner.work import in_thread

# The most that a file within the limit can weigh: four doubles a pixel, and metadata.
_BYTES_PER_PIXEL, _METADATA_BYTES = 32, 2**24
_MOST_OFFERED = 40  # Kernels of one file.


class QuestionError(Exception):
    """The user must choose. The browser then sends the file again, as one of the answers' kinds."""

    def __init__(self, question: str, answers: dict[str, str]) -> None:
        super().__init__(question)
        self.answers = answers


async def receive(state: AppState, request: Request) -> Response:
    """A refusal's text is for the user. Once an image is opened, every page is reloaded."""
    query, former = request.query_params, state.workspace
    name = re.split(r"[/\\\0]", query.get("name", ""))[-1]
    path = state.scratch.free_path(name if name.strip(".") else "image")
    try:
        await _store(request, path, state.base.max_megapixels)
        with suppress(KeyError, ValueError, OverflowError, OSError):
            os.utime(path, (float(query["modified"]) / 1000,) * 2)
        await take(state, path, query.get("kind", "image"))
    except Exception as error:
        shutil.rmtree(path.parent, ignore_errors=True)
        return _refusal(error, path)
    if state.workspace is not former:
        for client in app.clients():
            client.run_javascript("location.reload()")
    return Response(status_code=204)


async def take(state: AppState, copy: Path, kind: str) -> None:
    """A dropped file that is no image, such as a table, may still be a kernel."""
    if kind.startswith("kernel"):
        return await _take_kernel(state, copy, kind.partition(":")[2])
    if kind == "dropped" and state.workspace and await in_thread(images.recognise, copy) is None:
        with suppress(InputError):
            await in_thread(_kernel_in, state.workspace, copy, "")
            question = f"Use {copy.name} as the kernel of {state.workspace.session.name.name}?"
            raise QuestionError(legible(question), {"kernel": "Use as the kernel"})
    session = await in_thread(state.opened_copy, copy)
    with ExitStack() as closing:
        closing.callback(session.source.close)
        if state.workspace is not None and state.workspace.saver.is_running:
            raise InputError("an image is being saved; wait for that, or cancel it")
        if state.workspace is not None and kind != "replace":
            _require_consent(state.workspace, session, kind == "dropped")
        closing.pop_all()
    return state.take(session, copy)


def _require_consent(workspace: Workspace, new: Session, is_dropped: bool) -> None:
    old, limit = workspace.session, workspace.session.base.max_kernel_size
    is_smaller = all(
        side <= room for side, room in zip(new.source.size, old.source.size, strict=True)
    )
    is_grey = new.source.page(0).colour == "grey"  # A PSF may well be wider than its stack.
    may_be_kernel = is_dropped and max(new.source.size) <= limit and (is_smaller or is_grey)
    name, former = new.name.name, old.name.name
    question, answers = f"Open {name}?", {"replace": "Open it"}
    if may_be_kernel:
        question = f"Open {name}, or use it as the kernel of {former}?"
        answers["kernel"] = "Use as the kernel"
    if workspace.has_unsaved_work:
        question += f" Opening it discards the unsaved settings and paint of {former}."
    if may_be_kernel or workspace.has_unsaved_work:
        raise QuestionError(legible(question), answers)


async def _take_kernel(state: AppState, copy: Path, choice: str) -> None:
    if (workspace := state.workspace) is None:
        raise InputError("open an image first")
    await in_thread(require_single, copy)
    kernel = await in_thread(_kernel_in, workspace, copy, choice)
    if state.workspace is not workspace:
        raise InputError("another image was opened meanwhile; load the kernel again")
    state.take_kernel(copy, kernel)


def _kernel_in(workspace: Workspace, copy: Path, choice: str) -> Path:
    """A file of just the chosen one."""
    if choice:
        chosen = load_kernel(f"{copy}:{choice}", workspace.session.base.max_kernel_size)
        copy = workspace.scratch.stored(*Candidate(choice, chosen).as_file())
    try:
        workspace.session.require_kernel(copy)
    except InputError as error:
        if not (isinstance(told := error.message, Notice) and told.kind is Kind.SEVERAL_KERNELS):
            raise
        names = cast(list[str], told.facts["names"])[:_MOST_OFFERED]
        answers = {f"kernel:{name}": legible(name) for name in names}
        raise QuestionError(legible(f"Which of the kernels in {copy.name}?"), answers) from None
    return copy


def _refusal(error: Exception, path: Path) -> Response:
    if isinstance(error, QuestionError):
        return JSONResponse({"question": str(error), "answers": error.answers}, 409)
    if isinstance(error, InputError):
        error = InputError(worded(error.message, wording.as_control).replace(str(path), path.name))
    is_gone = isinstance(error, ClientDisconnect)
    return PlainTextResponse("" if is_gone else wording.of_error(error), 400)


async def _store(request: Request, path: Path, max_megapixels: float) -> None:
    """It is refused from its stated length, or else as soon as it has grown too long."""
    room = max_megapixels * 1e6 * _BYTES_PER_PIXEL + _METADATA_BYTES
    stated = int(request.headers.get("content-length", 0))
    size = f"{stated:,}" if stated else f"over {room:,.0f}"
    too_long = InputError(
        f"{path.name} has {size} bytes, and is too large for the limit of {max_megapixels:g} "
        "megapixels; start deblur tune with a higher --max-megapixels"
    )
    if stated > room:
        raise too_long
    try:
        with path.open("xb") as file:
            async for chunk in request.stream():
                if file.tell() + len(chunk) > room:
                    raise too_long
                await in_thread(file.write, chunk)
    except OSError as error:
        raise InputError(
            f"cannot keep a copy of {path.name}: {error.strerror}; open it with deblur tune FILE"
        ) from error
