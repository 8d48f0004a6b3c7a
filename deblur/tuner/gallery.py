"""The kernel in use and the runners-up, any of which one click tries."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from nicegui import ui
from torch import Tensor

from deblur.batch.live.screen import kernel_address
from deblur.files.kernels import save_kernel
from deblur.kernels import is_point
from deblur.tuner.desk import Desk
from deblur.tuner.widgets import box, labelled
from deblur.tuner.work import in_thread


class Gallery:
    """A runner-up is tried through a file, as the command would try it."""

    def __init__(self, desk: Desk, changed: Callable[[], object]) -> None:
        self._desk, self._changed = desk, changed
        self._row = labelled(box("gallery").props("role=group"), "Kernels")
        self._files: dict[int, Path] = {}
        self._cards: list[ui.element] = []
        self._shown: list[Tensor] = []

    def show(self, kernel: Tensor, runners_up: list[Tensor]) -> None:
        """Of the latest diagnosis; that of a runner-up leaves its rivals in place."""
        desk = self._desk
        is_known = bool(desk.candidates) and desk.candidates[0] is kernel
        if desk.form.runner_up is None and not is_known:
            desk.candidates = [kernel, *runners_up]
        if self._shown is not desk.candidates:
            self._shown, self._files = desk.candidates, {}
            with self._row.clear():
                self._cards = [self._card(*each) for each in enumerate(self._shown)]
        self._row.classes(remove="stale")
        self._mark()

    def fade(self) -> None:
        """They are of other choices, unless it is one of them that is being tried."""
        if self._desk.form.runner_up is None:
            self._row.classes("stale")

    def _card(self, place: int, kernel: Tensor) -> ui.element:
        first = "Estimate" if self._desk.form.is_estimating else "Kernel"
        title = f"Runner-up {place}" if place else "No blur" if is_point(kernel) else first
        with box("card", "button").on("click", partial(self._try, place)) as card:
            picture = ui.element("img")
            picture.props.update(src=kernel_address(kernel), alt="")
            ui.label(title)
        return card

    async def _try(self, place: int) -> None:
        desk, path = self._desk, None
        if not desk.form.is_estimating:
            return
        if place and (path := self._files.get(place)) is None:
            files, path = self._files, desk.temporary(f"{place}.csv")
            await in_thread(save_kernel, path, self._shown[place])
            files[place] = path
        desk.form.runner_up = path
        self._mark()
        self._changed()

    def _mark(self) -> None:
        tried = self._desk.form.runner_up
        for place, card in enumerate(self._cards):
            card.props["aria-pressed"] = str(place == (int(tried.stem) if tried else 0)).lower()
