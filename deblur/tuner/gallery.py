"""The kernel in use and the other candidates, any of which one click tries."""

from dataclasses import replace
from functools import partial

from nicegui import ui

from deblur.feasibility.kernels import is_point
from deblur.ground.errors import InputError
from deblur.tuner import wording
from deblur.tuner.controls import Controls, checkbox
from deblur.tuner.state.candidates import Candidate
from deblur.tuner.widgets import box, labelled, set_state


class Gallery:
    """A picked card keeps its rivals in place. Cards are reused, and so keep the focus."""

    def __init__(self, controls: Controls) -> None:
        self._workspace, self._is_outdated = controls.workspace, True
        self._found: tuple[Candidate, ...] = ()
        self._shown: tuple[Candidate, ...] = ()
        self._found_for: object = None
        self._cards = list[tuple[ui.element, ui.element, ui.label]]()
        self._row = labelled(box("gallery").props("role=group"), "Kernels")
        self._keep = controls.tied(
            checkbox("Keep this kernel while painting"),
            lambda: self._workspace.settings.pick is not None,
            lambda keeps: self._pick(0 if keeps else None),
        )
        controls.follow(self._refresh)

    def show(self, candidates: tuple[Candidate, ...]) -> None:
        """Those of the latest diagnosis."""
        if self._workspace.settings.pick is None:
            self._found, self._is_outdated = candidates, False
            self._found_for = self._all_but_paint
        self._refresh()

    def fade(self) -> None:
        """They are of other settings, and do nothing; unless one of them is picked."""
        self._is_outdated = True
        self._refresh()

    @property
    def _is_faded(self) -> bool:
        return self._is_outdated and self._workspace.settings.pick is None

    @property
    def _all_but_paint(self) -> object:
        return replace(self._workspace.settings, strokes=(), strength_stops=0), self._workspace.page

    @property
    def _can_pick(self) -> bool:
        """The estimate can still be kept while the search that paint has begun is running."""
        return not self._is_faded or self._found_for == self._all_but_paint

    def _refresh(self) -> None:
        settings = self._workspace.settings
        if settings.pick is not None:
            self._found, self._found_for = settings.pick.candidates, None
        if self._shown is not self._found:
            self._fill(self._found)
        in_use = settings.pick.place if settings.pick else 0
        for place, (card, *_) in enumerate(self._cards):
            set_state(card, "pressed", place == in_use)
            set_state(card, "disabled", self._is_faded)
        can_keep = self._can_pick and not is_point(self._shown[in_use].kernel)
        self._keep.set_enabled(can_keep or settings.pick is not None)
        self._keep.set_visibility(settings.is_estimating or settings.pick is not None)

    def _fill(self, candidates: tuple[Candidate, ...]) -> None:
        self._shown = candidates
        for place in range(len(self._cards), len(candidates)):
            with self._row, box("card", "button") as card:
                card.on("click", partial(self._clicked, place))
                self._cards.append((card, ui.element("img"), ui.label()))
        for place, (card, picture, title) in enumerate(self._cards):
            card.set_visibility(place < len(candidates))
            if place < len(candidates):
                picture.props.update(src=candidates[place].address(), alt="")
                title.text = candidates[place].title

    def _clicked(self, place: int) -> None:
        pick = self._workspace.settings.pick
        if not self._is_faded and place != (pick.place if pick else 0):
            self._pick(place or None)

    def _pick(self, place: int | None) -> None:
        """None returns to the estimate."""
        try:
            if place is None:
                self._workspace.edit(pick=None)
            elif self._can_pick and place < len(self._shown):
                self._workspace.pick(self._shown, place)
        except InputError as error:
            ui.notify(wording.of_error(error), type="negative")
        self._keep.set_value(self._workspace.settings.pick is not None)
