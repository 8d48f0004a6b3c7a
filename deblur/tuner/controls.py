"""Controls that show the workspace, and change it. They hold no state of their own."""

from collections.abc import Callable
from typing import Any, TypeVar

from nicegui import ui
from nicegui.elements.mixins.value_element import ValueElement

from deblur.tuner.state.workspace import Workspace
from deblur.tuner.widgets import Slider, labelled

_FIELD = "dense outlined stack-label debounce=250"  # Half a typed number is not worth restoring.

Control = TypeVar("Control", bound=ValueElement[Any])


class Controls:
    """Those of one tab. A `name` is a field of the settings, or else an option."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self._shows = workspace, list[Callable[[], object]]()

    def refresh(self) -> None:
        """Show the workspace as it now is."""
        for show in self._shows:
            show()

    def follow(self, show: Callable[[], object]) -> None:
        """Call it now, and at every refresh."""
        self._shows.append(show)
        show()

    def tied(
        self, control: Control, read: Callable[[], Any], write: Callable[[Any], object]
    ) -> Control:
        """Only a user's change is written."""
        self.follow(lambda: control.set_value(read()))
        return control.on_value_change(lambda event: event.value != read() and write(event.value))

    def number(
        self, label: str, name: str, step: float = 1, suffix: str | None = None
    ) -> ui.number:
        """It may be left empty."""
        return self._named(ui.number(label, step=step, suffix=suffix).props(_FIELD), name, name)

    def text(self, label: str, name: str, placeholder: str) -> ui.input:
        """`placeholder` says what leaving it empty means, or gives an example."""
        return self._named(text_field(label, placeholder), name, name)

    def menu(self, label: str, name: str, options: dict[Any, str]) -> ui.select:
        """`options` gives the words for each value, the default first."""
        menu = ui.select(options, label=label, value=next(iter(options)))
        return self._named(menu.props("dense outlined options-dense"), name)

    def buttons(self, label: str, name: str, options: dict[Any, str]) -> ui.toggle:
        """Like a menu, with all the options in sight."""
        return self._named(segments(label, options), name)

    def tick(self, label: str, name: str) -> ui.checkbox:
        """A checkbox."""
        return self._named(checkbox(label), name)

    def slider(self, label: str, name: str, low: float, high: float, step: float) -> Slider:
        """Arrow keys move it by `step`. The setting may hold more than it reaches, or nothing."""

        def nearest() -> float:
            value = getattr(self.workspace.settings, name)
            return low if value is None else float(min(high, max(low, value)))

        slider = Slider(low, high, step, nearest(), lambda value: self._edit(name, value, name))
        self.follow(lambda: slider.show(nearest()))
        return labelled(slider, label)

    def _named(self, control: Control, name: str, run: str = "") -> Control:
        workspace, default = self.workspace, control.value
        if hasattr(workspace.settings, name):
            return self.tied(
                control,
                lambda: getattr(workspace.settings, name),
                lambda value: self._edit(name, value, run),
            )
        return self.tied(
            control,
            lambda: workspace.settings.options.get(name, default),
            lambda value: workspace.change(
                workspace.settings.with_option(name, None if value == default else value), run
            ),
        )

    def _edit(self, name: str, value: Any, run: str) -> None:
        self.workspace.change(self.workspace.settings.edited(**{name: value}), run)


def text_field(label: str, placeholder: str) -> ui.input:
    """Not yet tied to anything, like the two below."""
    return ui.input(label, value="", placeholder=placeholder).props(_FIELD + " spellcheck=false")


def segments(label: str, options: dict[Any, str]) -> ui.toggle:
    """A row of buttons, of which at most one is down."""
    toggle = ui.toggle(options, value=next(iter(options))).classes("segments")
    return labelled(toggle.props("no-caps unelevated toggle-text-color=dark role=group"), label)


def checkbox(label: str) -> ui.checkbox:
    """A small one."""
    return ui.checkbox(label).props("dense size=sm")
