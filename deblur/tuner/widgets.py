"""Plain parts of the page."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from nicegui import ui

ASSETS = Path(__file__).with_name("assets")
FIRST_CLICK = "(event) => event.detail > 1 || emit()"
"""A handler in the browser, for a button that must not take a double click for two."""

Widget = TypeVar("Widget", bound=ui.element)


class Slider(ui.element, component="assets/slider.js"):
    """It keeps its value in the browser. NiceGUI's own loses keys until the server has answered."""

    def __init__(
        self, low: float, high: float, step: float, value: float, moved: Callable[[float], object]
    ) -> None:
        super().__init__()
        self.value, self._moved = value, moved
        self.props.update(min=low, max=high, step=step, first=value)
        self.on("moved", lambda event: self._take(event.args), throttle=0.05)

    def show(self, value: float) -> None:
        """What the browser has just sent is not sent back, since it may have moved on."""
        if value != self.value:
            self.value = value
            self.run_method("show", value)

    def _take(self, value: float) -> None:
        self.value = value
        self._moved(value)


def labelled(element: Widget, label: str) -> Widget:
    """With a name for screen readers."""
    element.props["aria-label"] = label
    return element


def set_state(element: ui.element, state: str, holds: bool) -> None:
    """An ARIA state. Unlike NiceGUI's own, "disabled" does not take the keyboard's focus away."""
    if element.props.get(name := f"aria-{state}") != (value := str(holds).lower()):
        element.props[name] = value


def box(classes: str, tag: str = "div") -> ui.element:
    """A container that the style sheet lays out."""
    return ui.element(tag).classes(classes)


def button(text: str, icon: str, on_click: Callable[..., Any] | None = None) -> ui.button:
    """A quiet one."""
    made = ui.button(text, icon=icon, color=None, on_click=on_click)
    return made.props("flat no-caps no-wrap").classes("quiet")


def note(classes: str, role: str = "status") -> ui.label:
    """Text that takes no room while it is empty, and is read out when it changes."""
    return ui.label().classes(f"note {classes}").props(f"role={role}")


@contextmanager
def section(title: str) -> Iterator[ui.label]:
    """A part of the side panel, and a place for a value beside its title."""
    with labelled(box("section", "section"), title):
        with box("heading"):
            ui.label(title).classes("title").props("role=heading aria-level=2")
            value = ui.label().classes("value")
        yield value
