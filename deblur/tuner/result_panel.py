"""Strength and the prior; and, folded away, what is seldom needed."""

from nicegui import ui

from deblur.tuner.controls import Controls
from deblur.tuner.widgets import box, section

_STOPS = 2  # The slider runs from a quarter to four times.
_PRIORS = {"auto": "Auto", "learned": "Learned", "tv": "TV", "positive": "Positive"}
_ADVICE = {
    "auto": "Learned for photographs, positive for measurements.",
    "learned": "A small network; the best for photographs.",
    "tv": "Total variation: quicker, with flatter textures.",
    "positive": "Richardson–Lucy, for stars and fluorescence.",
}


def strength(controls: Controls) -> None:
    """It goes above the blur's section, whose height changes."""
    workspace = controls.workspace
    with section("Strength") as value:
        controls.follow(lambda: value.set_text(f"{workspace.settings.strength:g}"))
        controls.slider("Strength", "strength_stops", -_STOPS, _STOPS, 0.1)


def prior_and_more(controls: Controls) -> None:
    """The second is folded at first."""
    workspace = controls.workspace
    with section("Prior"):
        controls.buttons("Prior", "prior", _PRIORS)
        advice = ui.label().classes("note")
        controls.follow(
            lambda: advice.set_text(_ADVICE[workspace.settings.options.get("prior", "auto")])
        )
    with ui.expansion("More").props("dense").classes("more"), box("grid"):
        controls.tick("Apply the best guess, however doubtful", "force").classes("whole")
        kinds = {"auto": "Automatic", "photograph": "Photograph", "measurement": "Measurement"}
        controls.menu("Kind of image", "kind", kinds)
        controls.text("Noise", "noise", "0.01, or poisson")
        controls.menu("Linear light", "linear", {"auto": "Automatic", True: "Yes", False: "No"})
        controls.number("Background", "background")
        controls.number("Gain", "gain", 0.1)
        controls.number("Read noise", "read_noise", 0.1)
        controls.number("Iterations", "iterations")
        controls.text("Voxel size, nm", "voxel_size", "Z,Y,X")
        controls.menu("Edges", "boundary", {"unknown": "Scene goes on", "circular": "Wrap round"})
        types = {"auto": "Automatic", "same": "As the input", "float32": "32-bit floats"}
        controls.menu("Sample type", "dtype", types | {"float64": "64-bit floats"})
        controls.menu("Effort", "effort", {"normal": "Normal", "best": "Best", "quick": "Quick"})
