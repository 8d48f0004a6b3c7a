"""Generated training scenes, as ``(H, W, 3)`` arrays of bytes."""

import string
from pathlib import Path

import matplotlib
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter

Picture = NDArray[np.uint8]
SIDE = 192
_DRAWN = 2 * SIDE  # Scenes are drawn large and reduced, which gives edges a lens's softness.
_FONTS = ("DejaVuSans", "DejaVuSans-Bold", "DejaVuSerif", "DejaVuSansMono", "STIXGeneral", "cmr10")


def dead_leaves(random: Generator, photographs: list[Picture]) -> Picture:
    """The dead leaves model: occluding textured shapes, with radii from a power law."""
    source = photographs[random.integers(len(photographs))]
    canvas = Image.fromarray(_surface(random, source, _DRAWN, _DRAWN))
    smallest = random.uniform(4, 22)
    count = int(random.uniform(0.4, 1.6) * 9000 / smallest**1.5)
    angular, heading = random.random(), random.uniform(0, np.pi)
    for radius in np.minimum(smallest * (1 + random.pareto(1.4, count)), _DRAWN / 2):
        side = int(2 * radius) + 2
        if random.random() < 0.3:
            source = photographs[random.integers(len(photographs))]
        outline = _outline(random, side, angular, heading)
        left, top = random.integers(-side // 2, _DRAWN - side // 2, 2).tolist()
        canvas.paste(Image.fromarray(_surface(random, source, side, side)), (left, top), outline)
    return _reduce(random, canvas)


def text(random: Generator) -> Picture:
    """Lines of random letters, dark on light or light on dark."""
    paper, ink = random.integers(170, 256) - random.integers(0, 25, 3), random.integers(0, 80, 3)
    if random.random() < 0.25:
        paper, ink = ink, paper
    canvas = Image.new("RGB", (_DRAWN, _DRAWN), tuple(paper.tolist()))
    letters = list(3 * string.ascii_lowercase + string.ascii_uppercase + string.digits + 18 * " ")
    top = 0
    while top < _DRAWN:
        size = int(np.exp(random.uniform(np.log(18), np.log(80))))
        font = _font(random, size)
        line = "".join(random.choice(letters, 50))
        ImageDraw.Draw(canvas).text((0, top), line, tuple(ink.tolist()), font)
        top += int(size * random.uniform(1.05, 1.6))
    tilt = random.normal(0, 6) * (random.random() < 0.5)
    tilted = canvas.rotate(tilt, Image.Resampling.BICUBIC, fillcolor=tuple(paper.tolist()))
    return _reduce(random, tilted)


def page(random: Generator, side: int) -> NDArray[np.float32]:
    """A page or a sign in one type, unevenly lit; grey, from 0 to 1."""
    size, drawn = int(np.exp(random.uniform(np.log(18), np.log(130)))), 2 * side
    font = _font(random, size) if random.random() < 0.85 else ImageFont.load_default(size)
    letters = list(random.choice([string.ascii_lowercase] * 2 + [string.ascii_uppercase]))
    letters += [*random.choice(list(string.digits), 3), *" " * random.integers(3, 12)]
    canvas = Image.new("L", (drawn, drawn))
    for top in range(-size // 3, drawn, int(size * random.uniform(1.05, 2))):
        line = "".join(random.choice(letters, 2 + 2 * drawn // size))
        ImageDraw.Draw(canvas).text((0, top), line, 255, font)
    canvas = canvas.rotate(random.normal(0, 5) * random.integers(2), Image.Resampling.BILINEAR)
    return _printed(random, np.asarray(canvas.reduce(2)) / 255)


def pattern(random: Generator, side: int) -> NDArray[np.float32]:
    """What repeats, and so imitates a blur's echoes: a barcode, a matrix code or a facade."""
    drawn, kind = 2 * side, random.integers(3)
    pitch = int(np.exp(random.uniform(np.log(4), np.log(24))))
    cells = random.random((drawn // pitch + 1,) * 2).round()
    if kind == 0:
        cells[:] = cells[0]
    elif kind == 1:
        down, along = (np.arange(len(cells)) % random.integers(2, 6) > 0 for _ in range(2))
        cells = np.outer(down, along) * random.uniform(0.5, 1, cells.shape)
    inked = np.kron(cells, np.ones((pitch, pitch)))[:drawn, :drawn]
    top, left = random.integers(0, drawn // 4, 2)
    inked[:top] = inked[:, :left] = inked[drawn - random.integers(drawn // 3) :] = 0
    tilt = random.normal(0, 6) + 90 * random.integers(4)
    canvas = Image.fromarray(np.uint8(255 * inked)).rotate(tilt, Image.Resampling.BILINEAR)
    return _printed(random, np.asarray(canvas.reduce(2)) / 255)


def _printed(random: Generator, inked: NDArray[np.float64]) -> NDArray[np.float32]:
    paper, ink = random.uniform(0.6, 1), random.uniform(0, 0.3)
    inked = 1 - inked if random.random() < 0.25 else inked
    shade = 1 + random.integers(2) * random.uniform(0, 0.06) * _fractal_noise(random, *inked.shape)
    return np.asarray(((paper + (ink - paper) * inked) * shade).clip(0, 1), np.float32)


def spots(random: Generator) -> Picture:
    """Points and blobs of light on a dark, faintly clouded ground."""
    scene = random.uniform(0, 0.15) + random.uniform(0, 0.03) * _fractal_noise(random, SIDE, SIDE)
    scene = scene[..., None] * random.uniform(0.7, 1, 3) + random.normal(0, 0.006, (SIDE, SIDE, 3))
    for width in (random.uniform(0.3, 0.8), random.uniform(0.8, 1.5), random.uniform(1.5, 4)):
        count = int(random.uniform(20, 300) / width)
        points = np.zeros((SIDE, SIDE, 3))
        brightness = 0.08 * (1 + random.pareto(1.2, (count, 1)))
        points[*random.integers(0, SIDE, (2, count))] = brightness * random.uniform(
            0.6, 1, (count, 3)
        )
        stretch = random.uniform(0.8, 1.25)
        spread = (width * stretch, width / stretch, 0)
        scene += gaussian_filter(points, spread) * 2 * np.pi * width**2
    return np.asarray(255 * scene.clip(0, 1), dtype=np.uint8)


def _font(random: Generator, size: int) -> ImageFont.FreeTypeFont:
    folder = Path(matplotlib.get_data_path(), "fonts", "ttf")
    return ImageFont.truetype(folder / f"{random.choice(_FONTS)}.ttf", size)


def _outline(random: Generator, side: int, angular: float, heading: float) -> Image.Image:
    """The mask of an ellipse, bar or polygon; bars share an orientation, as in buildings."""
    if random.random() > angular:
        turn = np.linspace(0, 2 * np.pi, 48)
        wobble = 1 + random.uniform(0, 0.25) * np.sin(random.integers(2, 6) * turn)
        corners = np.exp(1j * turn) * wobble / 1.25
        heading = random.uniform(0, np.pi)
    elif random.random() < 0.7:
        corners = np.array([1 + 1j, 1 - 1j, -1 - 1j, -1 + 1j]) * 0.7
        heading += random.integers(2) * np.pi / 2 + random.normal(0, 0.05)
    else:
        corners = np.exp(1j * np.sort(random.uniform(0, 2 * np.pi, random.integers(3, 7))))
    flatness = np.exp(-random.exponential(0.9))
    corners = (corners.real + 1j * flatness * corners.imag) * np.exp(1j * heading)
    mask = Image.new("L", (side, side))
    points = (corners + 1 + 1j) * side / 2
    ImageDraw.Draw(mask).polygon([(point.real, point.imag) for point in points], fill=255)
    return mask


def _surface(random: Generator, source: Picture, height: int, width: int) -> Picture:
    """A leaf's texture: a crop of a photograph, or one of its colours with shading and pattern."""
    kind = random.random()
    if kind < 0.25 and height < source.shape[0] and width < source.shape[1]:
        top, left = random.integers(np.subtract(source.shape[:2], (height, width)))
        return source[top : top + height, left : left + width]
    colour = source[*random.integers(source.shape[:2])].astype(np.float32)
    colour += random.uniform(0, 1) * (random.uniform(0, 255) - colour.mean())
    rows, columns = np.ogrid[-1 : 1 : height * 1j, -1 : 1 : width * 1j]
    shade = 1 + random.normal(0, 0.12) * rows + random.normal(0, 0.12) * columns
    if kind > 0.85 and width > 24:
        angle, bend = random.uniform(0, np.pi), random.normal(0, 0.08)
        across = np.cos(angle) * rows + np.sin(angle) * columns + bend * (rows**2 + columns**2)
        waves = np.sin(across * np.pi * width / np.exp(random.uniform(np.log(5), np.log(24))))
        shade = shade + random.uniform(0.05, 0.5) * np.tanh(random.uniform(1, 3) * waves)
    elif kind > 0.6 and width > 12:
        shade = shade + random.uniform(0.01, 0.14) * _fractal_noise(random, height, width)
    return np.asarray((shade[..., None] * colour).clip(0, 255), dtype=np.uint8)


def _fractal_noise(random: Generator, height: int, width: int) -> NDArray[np.float64]:
    """1/f^α noise of unit deviation."""
    radius = np.hypot(np.fft.fftfreq(height)[:, None], np.fft.rfftfreq(width))
    radius[0, 0] = np.inf
    white = np.fft.rfft2(random.normal(size=(height, width)))
    field = np.fft.irfft2(white / radius ** random.uniform(0.6, 1.8), (height, width))
    return np.asarray(field / field.std())


def _reduce(random: Generator, canvas: Image.Image) -> Picture:
    softened = gaussian_filter(np.asarray(canvas), (*[random.uniform(0, 1.2)] * 2, 0))
    return np.asarray(Image.fromarray(softened).resize((SIDE, SIDE), Image.Resampling.BICUBIC))
