"""Images side by side, each above a zoomed detail."""

import math
from collections.abc import Mapping, Sequence

import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from torch import Tensor
from torch.nn.functional import avg_pool2d

from deblur.feasibility.kernels import centred, widths
from deblur.feasibility.operators.varying import VaryingBlur
from deblur.formation.regional_blur import RegionalBlur
from deblur.plots.style import MARK, PaperFigure, literal

_MAP_SIDE, _STROKES = 400, 20  # Cells and strokes along the longer side of a map.
_RADII = "Radius of defocus, in pixels"
_COLUMNS, _GRID = 6, 5
_PANEL_INCHES, _CAPTION_INCHES, _NAME_LETTERS = 2.4, 0.35, 18
_MONTAGE_COLUMNS, _MONTAGE_INCHES = 7, 1.5
_LARGEST_DETAIL = 256

Detail = tuple[int, int, int]
"""The top, left and side of a square."""


def busiest_detail(image: Tensor) -> Detail:
    """The square of a ``(C, H, W)`` image that has the most edges."""
    shortest = min(image.shape[1:])
    side = min(_LARGEST_DETAIL, max(shortest // 4, min(shortest, 16)))
    step = max(1, side // 32)
    grey = image[:, ::step, ::step].float().mean(0)
    edges = torch.zeros_like(grey)
    edges[1:] += grey.diff(dim=0).abs()
    edges[:, 1:] += grey.diff(dim=1).abs()
    stride = max(1, side // step // 4)
    totals = avg_pool2d(edges[None], side // step, stride)[0]
    row, column = divmod(int(totals.argmax()), totals.shape[1])
    top, left = row * stride * step, column * stride * step
    return min(top, image.shape[1] - side), min(left, image.shape[2] - side), side


def sheet(
    images: Mapping[str, Tensor],
    detail: Detail,
    kernel: Tensor | VaryingBlur | RegionalBlur | None = None,
    limits: tuple[float, float] = (0, 1),
) -> Figure:
    """Titled ``(C, H, W)`` images with `limits` as black and white, and then the kernel."""
    panels = len(images) + (kernel is not None)
    bands = math.ceil(panels / _COLUMNS)
    columns = math.ceil(panels / bands)
    _, height, width = next(iter(images.values())).shape
    aspect = min(2, max(0.3, height / width))
    inches = _PANEL_INCHES * (1.6 if panels <= 3 else 1)
    size = inches * columns, bands * (inches * (aspect + 1) + 0.45)
    figure = PaperFigure(figsize=size, layout="constrained")
    grid = figure.subplots(2 * bands, columns, squeeze=False, height_ratios=[aspect, 1] * bands)
    for axes in grid.flat:
        axes.set_axis_off()
    top, left, side = detail
    for index, (title, image) in enumerate(images.items()):
        band, column = divmod(index, columns)
        whole, zoomed = grid[2 * band : 2 * band + 2, column]
        step = max(1, max(height, width) // 1600)
        _show(whole, image[:, ::step, ::step], limits, "antialiased")
        corner = left / step - 0.5, top / step - 0.5
        whole.add_patch(Rectangle(corner, side / step, side / step, fill=False, color=MARK))
        whole.set_title(literal(title), fontsize=10)
        _show(zoomed, image[:, top : top + side, left : left + side], limits, "nearest")
    if kernel is not None:
        _show_blur(grid[-2, (panels - 1) % columns], kernel)
    return figure


def montage(rows: Sequence[tuple[str, Mapping[str, Tensor]]]) -> Figure:
    """A labelled row of titled ``(C, H, W)`` images for each case; a long row is wrapped."""
    bands = math.ceil(len(rows[0][1]) / _MONTAGE_COLUMNS)
    columns = math.ceil(len(rows[0][1]) / bands)
    shapes = [next(iter(images.values())).shape for _, images in rows for _ in range(bands)]
    aspects = [min(1.5, max(0.3, height / width)) for _, height, width in shapes]
    size = _MONTAGE_INCHES * columns + 0.4, _MONTAGE_INCHES * sum(aspects) + 0.45 * len(aspects)
    figure = PaperFigure(figsize=size, layout="constrained")
    grid = figure.subplots(len(aspects), columns, squeeze=False, height_ratios=aspects)
    for axes in grid.flat:
        axes.set(xticks=[], yticks=[], frame_on=False)
    for (label, images), own in zip(rows, grid.reshape(len(rows), -1), strict=True):
        own[0].set_ylabel(literal(label), fontsize=9)
        for axes, (title, image) in zip(own, images.items(), strict=False):
            _show(axes, image, (0, 1), "antialiased")
            axes.set_title(literal(title), fontsize=9)
    return figure


def before_and_after(
    before: Tensor,
    after: Tensor,
    kernel: Tensor | VaryingBlur | RegionalBlur,
    runners_up: list[Tensor],
    stretch: bool,
) -> Figure:
    """The preview of a restoration; `stretch` shows a deep image over the range that it uses."""
    limits = _limits(before, stretch)
    detail = busiest_detail(after - before if isinstance(kernel, RegionalBlur) else after)
    figure = sheet({"Before": before, "After": after}, detail, kernel, limits)
    below = figure.axes[5]
    for place, other in enumerate(each for each in runners_up if each.numel() > 1):
        row, column = divmod(place, 2)
        axes = below.inset_axes((0.52 * column, 0.52 - 0.52 * row, 0.44, 0.42))
        _show(axes, other[None], (0, float(other.max())), "nearest")
        axes.set_axis_off()
        axes.set_title(f"Runner-up, {other.shape[1]}×{other.shape[0]}", fontsize=8, pad=2)
    return figure


def burst_sheet(
    before: Tensor, after: Tensor, frames: list[tuple[str, Tensor | None, float]], stretch: bool
) -> Figure:
    """The preview of a merge, above each frame's name, kernel and weight."""
    panels = {"Sharpest frame": before, "Merged": after}
    figure = sheet(panels, busiest_detail(after), None, _limits(before, stretch))
    columns = max(_COLUMNS, math.ceil(math.sqrt(len(frames))))
    rows, (width, height) = math.ceil(len(frames) / columns), figure.get_size_inches()
    is_any = any(kernel is not None for _, kernel, _ in frames)
    cell = width / columns * is_any + _CAPTION_INCHES
    below = rows * cell / (height + rows * cell)
    figure.set_size_inches(width, height + rows * cell)
    figure.set_layout_engine("constrained", rect=(0, below, 1, 1 - below))
    side = max(1 if kernel is None else max(kernel.shape) for _, kernel, _ in frames)
    for place, (name, kernel, weight) in enumerate(frames):
        row, column = divmod(place, columns)
        corner = (column + 0.04) / columns, below * (1 - (row + 1) / rows)
        size = 0.92 / columns, below / rows * max(0.01, 1 - _CAPTION_INCHES / cell)
        axes = figure.add_axes((*corner, *size))
        axes.set_axis_off()
        share = f"weight {weight:.0%}" if weight else "left out"
        axes.set_title(f"{literal(name[-_NAME_LETTERS:])}\n{share}", fontsize=7, pad=2)
        if kernel is not None:  # All at one scale, so that their lengths compare.
            _show(axes, centred(kernel, side, side)[None], (0, float(kernel.max())), "nearest")
    return figure


def _limits(image: Tensor, stretch: bool) -> tuple[float, float]:
    return (float(image.min()), float(image.max())) if stretch else (0, 1)


def _show_blur(axes: Axes, blur: Tensor | VaryingBlur | RegionalBlur) -> None:
    """One kernel; a camera roll as a grid of kernels; missed focus as a map of radii."""
    if isinstance(blur, Tensor):
        _show(axes, blur[None], (0, float(blur.max())), "nearest")
        axes.set_title(f"Kernel, {blur.shape[1]}×{blur.shape[0]}", fontsize=10)
        return
    if isinstance(blur, RegionalBlur):
        _show_regions(axes, blur)
        return
    spreads = torch.tensor([widths(kernel) for kernel in blur.kernels], device="cpu")
    if torch.allclose(spreads[:, 0], spreads[:, 1], rtol=0.02):
        radii = (blur.weights * 2 * spreads[:, 1, None, None]).sum(0)
        _show_map(axes, radii, blur.shape, _RADII)
        return
    counts = (max(2, round(_GRID * length / max(blur.shape))) for length in blur.shape)
    rows, columns = (
        [int((n + 0.5) * length / count) for n in range(count)]
        for length, count in zip(blur.shape, counts, strict=True)
    )
    sides = [side + 2 for side in blur.kernels.shape[1:]]
    found = [[centred(blur.kernel_at(y, x), *sides) for x in columns] for y in rows]
    grid = torch.cat([torch.cat([each / each.max() for each in row], 1) for row in found])
    _show(axes, grid[None], (0, 1), "nearest")
    axes.set_title(f"The kernel at {len(rows)}×{len(columns)} places", fontsize=10)


def _show_regions(axes: Axes, blur: RegionalBlur) -> None:
    """Ground that is left alone is grey, and strokes show which way the rest moved."""
    sizes, title = blur.overview(_MAP_SIDE), _RADII if blur.radii else "Length of motion, in pixels"
    _show_map(axes, sizes.where(sizes > 0, torch.nan), blur.shape, title)
    if blur.radii is None:
        step = math.ceil(max(blur.maps.shape[1:]) / _STROKES)
        down, across = motions = blur.maps[:, step // 2 :: step, step // 2 :: step].cpu()
        rows, columns = (moved := motions.any(0)).nonzero().T.add(0.5).mul(step * blur.cell)
        scale = torch.hypot(down, across)[moved] / (0.7 * step * blur.cell)
        ends = torch.tensor([[-0.5], [0.5]], device="cpu") / scale
        axes.plot(columns + ends * across[moved], rows + ends * down[moved], "w", linewidth=0.8)
        axes.set(xlim=(0, blur.shape[1]), ylim=(blur.shape[0], 0))


def _show_map(axes: Axes, sizes: Tensor, shape: tuple[int, int], title: str) -> None:
    colours = colormaps["viridis"].with_extremes(bad="0.85")
    shown = axes.imshow(sizes.numpy(), colours, vmin=0, extent=(0, shape[1], shape[0], 0))
    axes.figure.colorbar(shown, axes.inset_axes((1.02, 0, 0.03, 1)))
    axes.set_title(title, fontsize=10)


def _show(axes: Axes, image: Tensor, limits: tuple[float, float], interpolation: str) -> None:
    black, white = limits
    shown = ((image.float().cpu() - black) / ((white - black) or 1)).clamp(0, 1)
    pixels = shown.permute(1, 2, 0) if len(shown) == 3 else shown.mean(0)
    axes.imshow(pixels.numpy(), cmap="gray", vmin=0, vmax=1, interpolation=interpolation)
