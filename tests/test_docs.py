import re
from pathlib import Path

import pytest
from typer.main import get_command

import deblur
from deblur.cli.app import app
from deblur.files.images import SAMPLE
from scripts.write_reference import reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").symlink_to(ROOT / "data")
    names = {"__name__": __name__}
    for example in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(example, page.name, "exec", dont_inherit=True), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_commands_are_real(page):
    text, commands = page.read_text(), get_command(app).commands
    for target in re.findall(r"\]\((?!http)([\w./-]+)[)#]", text):
        assert (page.parent / target).exists(), target
    for name, arguments in re.findall(r"^deblur (\w+)([^#\n]*)", text, re.MULTILINE):
        commands[name].make_context(name, arguments.split())


def test_the_manual_covers_every_solver_name_and_option():
    manual = "".join(page.read_text() for page in PAGES if page.stem != "reference")
    options = [
        name
        for command in get_command(app).commands.values()
        for p in command.params
        for name in p.opts[:1]
    ]
    wanted = [
        *deblur.SOLVERS,
        *deblur.__all__,
        *(name for name in options if name.startswith("--")),
    ]
    assert [
        name for name in wanted if f"`{name}" not in manual and f"deblur.{name}" not in manual
    ] == []


def test_the_reference_follows_the_docstrings():
    assert (ROOT / "docs/reference.md").read_text(encoding="utf-8") == reference()


def test_the_packaged_sample_is_the_credited_one():
    assert SAMPLE.read_bytes() == (ROOT / "data/astronaut.png").read_bytes()
