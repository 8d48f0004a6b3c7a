"""Fill the view: the input, then a quick preview, then the result, tile by tile."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from deblur.ground.notices import Notice
from deblur.ground.options import Rectangle
from deblur.restoration.result import Result
from deblur.tuner.state.choices import Choices
from deblur.tuner.state.diagnoses import Request
from deblur.tuner.state.screen import tiles_in
from deblur.tuner.state.session import Session, Tile
from deblur.tuner.viewer import Layer, Viewer
from deblur.tuner.work import Lane, in_thread, on_loop


class Listener(Protocol):
    """What is told of the work."""

    def working(self, words: str, share: float | None) -> None:
        """`share` is None if it is not known."""

    def outdated(self) -> None:
        """A new diagnosis is begun."""

    def found(self, request: Request, findings: list[Result]) -> None:
        """The diagnosis is made."""

    def warned(self, warnings: Sequence[Notice]) -> None:
        """A final tile has shown these."""

    def finished(self) -> None:
        """All that is in view is final."""

    def failed(self, error: Exception) -> None:
        """Nothing more is restored until the choices change."""


@dataclass(frozen=True)
class _Sent:
    request: Request | None
    reduction: int
    is_final: bool = True


class TileScheduler:
    """Each kind of work has a lane, so that moving the view never costs a diagnosis.

    `turn` returns when nothing has a better claim on the processor than a final tile.
    """

    def __init__(
        self,
        session: Session,
        viewer: Viewer,
        listener: Listener,
        turn: Callable[[], Awaitable[None]],
    ) -> None:
        self._turn = turn
        self._session, self._viewer, self._listener = session, viewer, listener
        self._choices, self._page = Choices(), 0
        self._view, self._reduction = (0, 0, 0, 0), 1
        self._shown_page, self._size = -1, (0, 0)
        self._sent: dict[Layer, dict[Rectangle, _Sent]] = {"before": {}, "after": {}}
        self._request: Request | None = None
        self._findings: list[Result] | None = None
        self._in_hand: Rectangle | None = None
        self._showing = Lane(self._show_input, self.fail)
        self._checking = Lane(self._check, self.fail)
        self._previewing = Lane(self._preview, self.fail)
        self._diagnosing = Lane(self._diagnose, self.fail)
        self._refining = Lane(self._refine, self.fail)

    def show(self, page: int) -> None:
        """That page as it is; `choose` then restores it."""
        self._page = page
        self._showing.wake()

    def choose(self, choices: Choices) -> None:
        """Whatever work this makes stale is dropped."""
        self._choices = choices
        self._checking.restart()

    def look(self, view: Rectangle, reduction: int) -> None:
        """At that part of the image, shown so many times smaller."""
        self._view, self._reduction = view, reduction
        visible = set(self._visible)
        for layer, sent in self._sent.items():
            self._drop(layer, sent.keys() - visible)
        if self._in_hand is not None and self._in_hand not in visible:
            self._refining.stop()
        self._showing.wake()
        self._resume()

    def fail(self, error: Exception) -> None:
        """Show the input alone, and say why."""
        for lane in (self._checking, self._previewing, self._diagnosing, self._refining):
            lane.stop()
        self._request = self._findings = None
        self._drop("after", set(self._sent["after"]))
        self._listener.failed(error)

    def stop(self) -> None:
        """The page is gone."""
        lanes = self._showing, self._checking, self._previewing, self._diagnosing, self._refining
        for lane in lanes:
            lane.stop()

    async def diagnosed(self) -> None:
        """Wait for a diagnosis that is under way."""
        await self._checking.idle()
        await self._diagnosing.idle()

    async def _show_input(self) -> None:
        source = self._session.source
        while True:
            page, reduction = self._page, self._reduction
            if page != self._shown_page:
                self._size, overview = await in_thread(source.overview, page)
                self._shown_page, self._sent = page, {"before": {}, "after": {}}
                self._viewer.show_page(self._size, overview)
                self._resume()
            elif boxes := self._lacking("before", lambda sent: True):
                address = await in_thread(source.tile, page, boxes[0], reduction)
                self._sent["before"][boxes[0]] = _Sent(None, reduction)
                self._viewer.show_tile("before", boxes[0], address)
            else:
                return

    async def _check(self) -> None:
        request = await in_thread(self._session.request, self._choices, self._page)
        former = self._request
        if request != former:
            self._request = request
            self._previewing.stop()
            self._refining.stop()
            if former is None or (former.diagnosis_key, former.pages) != (
                request.diagnosis_key,
                request.pages,
            ):
                self._findings = None
                self._diagnosing.stop()
        self._resume()

    def _resume(self) -> None:
        if self._request is not None:
            self._previewing.wake()
            if self._findings is None:
                self._diagnosing.wake()
            self._refining.wake()

    async def _preview(self) -> None:
        while boxes := self._lacking("after", lambda sent: sent.request == self._request):
            if not await self._paint(self._session.quick, boxes[0]):
                return

    async def _diagnose(self) -> None:
        self._listener.outdated()
        self._listener.working("Examining the image", None)
        await self._previewing.idle()
        request = self._request
        assert request is not None
        progress = on_loop(
            lambda share: self._listener.working("Examining the image", share),
            lambda: self._findings is None and self._shares_diagnosis_with(request),
        )
        self._findings = await in_thread(self._session.findings, request, progress)
        self._listener.found(request, self._findings)
        self._resume()

    async def _refine(self) -> None:
        def is_done(sent: _Sent) -> bool:
            return sent.request == self._request and sent.is_final

        self._in_hand = None
        await self._diagnosing.idle()
        while boxes := self._lacking("after", is_done):
            self._listener.working("Refining the view", 1 - len(boxes) / len(self._visible))
            await self._turn()
            await self._previewing.idle()
            if boxes := self._lacking("after", is_done):
                self._in_hand = boxes[0]
                if not await self._paint(self._session.final, boxes[0]):
                    return
                self._in_hand = None
        if self._visible:
            self._listener.finished()

    async def _paint(
        self, make: Callable[[Request, int, Rectangle, int], Tile | None], box: Rectangle
    ) -> bool:
        """Whether there was a tile to be had."""
        request, page, reduction = self._request, self._shown_page, self._reduction
        if request is None or page not in request.pages:
            return False
        if (tile := await in_thread(make, request, page, box, reduction)) is None:
            return False
        is_overtaken = self._sent["after"].get(box) == _Sent(request, reduction, is_final=True)
        if page == self._shown_page and not is_overtaken:
            self._sent["after"][box] = _Sent(request, reduction, tile.is_final)
            self._viewer.show_tile("after", box, tile.address, tile.is_final)
            if tile.warnings and self._findings is not None:
                self._listener.warned(tile.warnings)
        return True

    @property
    def _visible(self) -> list[Rectangle]:
        return tiles_in(self._view, self._size)

    def _lacking(self, layer: Layer, will_do: Callable[[_Sent], bool]) -> list[Rectangle]:
        sent = self._sent[layer].items()
        good = {box for box, each in sent if each.reduction <= self._reduction and will_do(each)}
        return [box for box in self._visible if box not in good]

    def _shares_diagnosis_with(self, request: Request) -> bool:
        return self._request is not None and self._request.diagnosis_key == request.diagnosis_key

    def _drop(self, layer: Layer, boxes: set[Rectangle]) -> None:
        self._sent[layer] = {
            box: each for box, each in self._sent[layer].items() if box not in boxes
        }
        self._viewer.drop_tiles(layer, boxes)
