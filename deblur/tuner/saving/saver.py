"""One save at a time, which goes on if the page is closed."""

import asyncio
from collections.abc import Awaitable, Callable
from threading import Event

from deblur.tuner import wording
from deblur.tuner.saving.saving import Saved, Saving
from deblur.tuner.state.interrupt import Interrupted
from deblur.tuner.work import on_loop, until


class Saver:
    """`tell` takes a line for the terminal, and `changed` is called at each change of these.

    Attributes
    ----------
    saved
        The last save that succeeded.
    remark, error
        Words for the page, on a save that was cancelled or has failed.
    """

    def __init__(self, tell: Callable[[str], object], changed: Callable[[], object]) -> None:
        self._tell, self._changed = tell, changed
        self.is_running, self.share, self.remark, self.error = False, 0.0, "", ""
        self.saved: Saved | None = None
        self._stop, self._ended = Event(), asyncio.Event()
        self._waiting: asyncio.Future[None] | None = None

    async def save(self, saving: Saving, ready: Callable[[], Awaitable[None]]) -> None:
        """Once `ready` has returned. Does nothing while another is running."""
        if self.is_running:
            return
        self._ended.clear()
        self.is_running, self.share, self.remark, self.error = True, 0.0, "", ""
        self._stop, progress = Event(), on_loop(self._advance, lambda: self.is_running)
        self._changed()
        try:
            self._waiting = asyncio.ensure_future(ready())
            await asyncio.wait([self._waiting])
            if self._stop.is_set():
                raise Interrupted
            self.saved = await until(self._stop, lambda: saving.run(progress))
        except Interrupted:
            self.remark = "Cancelled. Nothing was written."
        except Exception as error:
            self.error = wording.of_error(error)
        else:
            self._tell(wording.of_saved(self.saved.target, self.saved.sidecars.values()))
        finally:
            self.is_running = False
            self._ended.set()
            self._changed()

    async def at_rest(self) -> None:
        """Wait until no save is running."""
        while self.is_running:
            await self._ended.wait()

    def cancel(self) -> None:
        """The save ends once its partial files are gone."""
        self._stop.set()
        if self._waiting is not None:
            self._waiting.cancel()

    def _advance(self, share: float) -> None:
        if round(share, 2) > self.share:
            self.share = round(share, 2)
            self._changed()
