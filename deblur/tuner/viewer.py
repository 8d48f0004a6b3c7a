"""The picture with its divider. The browser pans, zooms and draws; Python sends it tiles."""

from collections.abc import Iterable
from typing import Literal

from nicegui import ui

from deblur.ground.options import Rectangle

Layer = Literal["before", "after"]


class Viewer(
    ui.element,
    component="assets/viewer.js",
    dependencies=["assets/deblur_*.js"],
):
    """Emits ``view`` when moved, ``gesture`` when a tool is used, and ``undo`` and ``redo``."""

    def tell(self, **props: object) -> None:
        """Set some of the properties that viewer.js lists."""
        self.props.update(props)

    def show_page(self, size: tuple[int, int], overview: str) -> None:
        """Drop all tiles. The view stays, if the size does."""
        self.run_method("showPage", *size, overview)

    def show_tile(self, layer: Layer, box: Rectangle, address: str, is_final: bool = True) -> None:
        """In place of any other at that place."""
        self.run_method("showTile", layer, box, address, is_final)

    def drop_tiles(self, layer: Layer, boxes: Iterable[Rectangle]) -> None:
        """Free their memory."""
        if dropped := list(boxes):
            self.run_method("dropTiles", layer, dropped)
