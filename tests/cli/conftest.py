import pytest
from PIL import Image

from deblur.files.images import read_pages


@pytest.fixture
def album(tmp_path, face):
    for index, name in enumerate(
        ["a.png", "b.jpg", "c.tif", "trip/a.png", "trip/d.png", "trip/e.png"]
    ):
        path = tmp_path / "album" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray((face[0, index : 40 + index] * 255).byte().numpy()).save(path)
    (tmp_path / "album/notes.txt").write_text("not an image")
    return tmp_path / "album"


@pytest.fixture
def contents():
    return _contents


def _contents(folder):
    files = [
        path for path in folder.rglob("*") if path.is_file() and path.suffix not in ("", ".txt")
    ]
    return {path.relative_to(folder).as_posix(): read_pages(path)[0].pixels for path in files}
