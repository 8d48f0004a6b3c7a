import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from deblur import Blur, load_kernel
from deblur.feasibility import kernels
from deblur.files.images import read_pages, write_tensor
from deblur.ground.notices import Kind
from deblur.tuner.wording import as_control

expect = pytest.importorskip("playwright.sync_api").expect
expect.set_options(timeout=60_000)

DROP = """() => {
  const input = document.querySelector("#carrier");
  const dataTransfer = new DataTransfer();
  dataTransfer.items.add(input.files[0]);
  input.remove();
  document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
}"""
CARRIER = """document.body.insertAdjacentHTML("beforeend", "<input id=carrier type=file hidden>")"""
PIXEL = """async (canvas, [x, y]) => {
  await new Promise(requestAnimationFrame);
  return [...canvas.getContext("2d").getImageData(x, y, 1, 1).data.slice(0, 3)];
}"""
SHOWS_ROW = """([x, y, row]) => {
  const pen = document.querySelector("canvas").getContext("2d");
  const { data } = pen.getImageData(x, y, row.length, 1);
  return row.every((grey, n) => Math.abs(data[4 * n] - grey) <= 1);
}"""
# No answer from the server can come between these.
KEYS_AT_ONCE = """async (slider, count) => {
  const track = slider.querySelector("[tabindex='0']") ?? slider;
  for (const type of Array(count).fill(["keydown", "keyup"]).flat()) {
    track.dispatchEvent(new KeyboardEvent(type, { key: "ArrowRight", keyCode: 39, bubbles: true }));
    await Vue.nextTick();
  }
}"""


class User:
    def __init__(self, page, server):
        self.page, self.server = page, server
        self.command, self.canvas = page.get_by_role("code"), page.locator("canvas")

    def press(self, name):
        self.button(name).click()

    def button(self, name, **state):
        return self.page.get_by_role("button", name=name, exact=True, **state)

    def drop(self, path):
        self.page.evaluate(CARRIER)
        self.page.set_input_files("#carrier", path)
        self.page.evaluate(DROP)

    def open(self, path, is_asked=True):
        """It starts from the server's kernel, which a small image refuses at no cost."""
        with self.page.expect_event("load"):
            self.drop(path)
            if is_asked:
                self.press("Open it")
        expect(self.page.locator(".name")).to_have_text(path.name)

    def sees(self, words):
        expect(self.page.get_by_text(words)).to_be_visible()

    def waits_for(self, words):
        """The command holds them, and the view is final."""
        expect(self.command).to_contain_text(words)
        expect(self.page.locator(".viewer")).to_have_attribute("data-state", "done")

    def place(self, x, y):
        """On the canvas, of the middle of a pixel of an image that has not been moved."""
        size = map(int, self.page.locator(".size").inner_text().split("×"))
        zoom = int(self.page.locator("output").inner_text().removesuffix("%")) / 100
        frame = self.canvas.bounding_box()
        sides = zip((x, y), size, (frame["width"], frame["height"]), strict=True)
        return [screen / 2 + (place + 0.5 - side / 2) * zoom for place, side, screen in sides]

    def colour_at(self, x, y):
        return self.canvas.evaluate(PIXEL, self.place(x, y))

    def draw(self, tool, *points):
        self.press(tool)
        expect(self.button(tool, pressed=True)).to_be_visible()
        frame, mouse = self.canvas.bounding_box(), self.page.mouse
        for number, (x, y) in enumerate(self.place(*point) for point in points):
            mouse.move(frame["x"] + x, frame["y"] + y)
            if number == 0:
                mouse.down()
        mouse.up()

    def pan(self, right, down):
        frame, mouse = self.canvas.bounding_box(), self.page.mouse
        mouse.move(x := frame["x"] + 100, y := frame["y"] + 100)
        mouse.down()
        mouse.move(x + right, y + down)
        mouse.up()

    def runs_the_command(self, cli):
        """As it is shown after a save, and from another folder. It must write the same again."""
        self.sees("Saved ")
        expect(self.command).to_contain_text("--overwrite")
        program, *words = shlex.split(self.command.inner_text())
        target = Path(words[words.index("--output") + 1])
        saved, inode = target.read_bytes(), target.stat().st_ino
        assert (program, cli(*words).status) == ("deblur", 0)
        assert target.stat().st_ino != inode
        assert target.read_bytes() == saved
        return target

    def saves_what_the_command_gives(self, cli):
        self.press("Save")
        return self.runs_the_command(cli)


@pytest.fixture(scope="module")
def user(browser, server):
    """No script may fail, and no request may go elsewhere."""
    context = browser.new_context(viewport={"width": 960, "height": 600}, reduced_motion="reduce")
    page, faults = context.new_page(), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
    page.on(
        "request", lambda r: r.url.startswith((server.address, "data:")) or faults.append(r.url)
    )
    page.goto(server.address)
    yield User(page, server)
    context.close()
    assert faults == []


@pytest.mark.parametrize("is_dropped", [False, True], ids=["named", "dropped"])
def test_a_large_photograph_pans_while_it_is_saved_and_the_command_runs(
    user, cli, tmp_path, is_dropped
):
    image = user.server.image
    if is_dropped:
        user.open(image := Path(shutil.copy(image, tmp_path / "dropped.jpg")), is_asked=False)
    expect(user.page.locator(".name")).to_have_text(image.name)
    user.press("TV")
    user.page.get_by_text("More", exact=True).click()
    user.page.get_by_label("Noise", exact=True).fill("0.02")
    for menu, choice in {"Linear light": "No", "Effort": "Quick"}.items():
        user.page.get_by_label(menu).click()
        user.page.get_by_role("option", name=choice, exact=True).click()
    expect(user.command).to_contain_text("quick --kernel gaussian:sigma=24 --noise 0.02 --prior tv")
    user.press("Save")
    expect(user.button("Cancel")).to_be_visible()
    user.pan(450, 300)
    # Its grain shows that this is a tile from the server, and not the small copy of the whole.
    row = np.asarray(Image.open(image))[1200, 1300:1340].tolist()
    x, y = user.place(1300 + 450, 1200 + 300)
    user.page.wait_for_function(SHOWS_ROW, arg=[int(x), int(y), row])
    target = user.runs_the_command(cli)
    assert target == user.server.folder / f"{image.stem}-restored.jpg"
    before, after = (np.float32(Image.open(each).reduce(16)) for each in (image, target))
    assert np.diff(after).std() > 1.05 * np.diff(before).std()


def test_a_save_can_be_cancelled(user):
    user.page.get_by_label("Save as").fill("slow/slow.png")
    user.press("Automatic")
    user.page.get_by_role("checkbox", name="Apply the best guess").click()
    expect(user.command).to_contain_text("--force")
    user.press("Save")
    user.press("Cancel")
    user.sees("Cancelled. Nothing was written.")
    expect(user.button("Save")).to_be_focused()
    assert list(user.server.folder.glob("*slow*")) == []
    user.press("From an area")  # It ends the search.


def test_a_runner_up_can_be_saved_and_automatic_returns_from_it(user, cli, shaken):
    user.open(shaken)
    user.press("TV")
    user.press("Automatic")
    user.sees("Found ")
    user.waits_for("--output")
    assert "--kernel" not in user.command.inner_text()
    user.press("Runner-up 1")
    user.waits_for("--kernel")
    after = read_pages(user.saves_what_the_command_gives(cli))[0].pixels
    before = read_pages(shaken)[0].pixels
    for x, shown, hidden in ((30, before, after), (75, after, before)):
        y = np.abs(shown[:, x].astype(int) - hidden[:, x]).sum(1).argmax()
        assert user.colour_at(x, int(y)) == shown[y, x].tolist() != hidden[y, x].tolist()
    user.press("Automatic")
    expect(user.button("Estimate", pressed=True)).to_be_enabled()
    user.sees("holds earlier settings, not these")
    expect(user.page.get_by_text("Saved ")).to_be_hidden()
    user.press("From an area")
    user.sees("Drag a box with the Area tool")
    expect(user.command).to_be_hidden()
    expect(user.button("Runner-up 1")).to_be_disabled()
    user.button("Runner-up 1").press("Enter")
    user.press("Undo")
    expect(user.button("Automatic", pressed=True)).to_be_visible()
    expect(user.button("Estimate")).to_be_enabled()
    user.draw("Leave alone", (5, 90))
    expect(user.button("Estimate")).to_be_disabled()
    user.page.get_by_role("checkbox", name="Keep this kernel").click()
    expect(user.command).to_contain_text(re.compile("kernel.npz .* --mask"))
    expect(user.button("Estimate", pressed=True)).to_be_enabled()
    user.press("Clear paint")


def test_a_drawn_line_and_paint_are_saved(user, cli, shaken):
    user.page.get_by_label("Save as").fill("line.png")
    before = read_pages(shaken)[0].pixels
    user.draw("Line", (20, 50), (26, 46))
    expect(user.command).to_contain_text(re.compile(r"motion:length=7\.\d,angle=3\d"))
    user.draw("Line", (40, 70), (41, 70))
    user.draw("Leave alone", (70, 20), (90, 20))
    user.press("Move")
    user.page.get_by_role("slider", name="Strength").evaluate(KEYS_AT_ONCE, 5)
    user.waits_for("--strength 1.41 --kernel motion:length=7.2,angle=34 --prior tv")
    assert user.colour_at(80, 20) != before[20, 80].tolist()
    assert user.colour_at(23, 48) != before[48, 23].tolist()
    painted = user.colour_at(80, 20)
    user.press("Hide paint")
    expect(user.button("Hide paint", pressed=True)).to_be_visible()
    assert user.colour_at(80, 20) == before[20, 80].tolist() != painted
    user.button("Save").dblclick()
    after = read_pages(user.runs_the_command(cli))[0].pixels
    assert np.array_equal(after[17:24, 70:90], before[17:24, 70:90])
    assert not np.array_equal(after[40:47, 70:90], before[40:47, 70:90])
    spec = re.search(r"motion:\S+", user.command.inner_text())[0]
    assert torch.allclose(load_kernel(user.server.folder / "line-kernel.csv"), load_kernel(spec))
    user.page.get_by_label("Save as").press("Enter")
    user.sees("line.png exists; choose another name, or replace it with “Replace existing")


def test_two_tabs_show_one_state(user):
    other = User(user.page.context.new_page(), user.server)
    other.page.goto(user.server.address)
    other.waits_for("line-mask.png")
    other.press("Clear paint")
    expect(user.command).not_to_contain_text("--mask")
    user.canvas.press("Control+z")
    expect(other.button("Clear paint")).to_be_visible()
    other.sees("Saved line.png")
    user.canvas.press("Control+z")
    expect(other.page.get_by_role("slider", name="Strength")).to_have_attribute(
        "aria-valuenow", "0"
    )
    other.page.close()


def test_a_light_an_area_and_a_radius_can_be_given_and_mistakes_are_told(user, tmp_path):
    scene, streak = torch.full((1, 44, 90), 0.05), kernels.motion(7, 60)
    scene[0, 20, 30] = 4
    write_tensor(tmp_path / "night.png", Blur(streak, (44, 90))(scene))
    user.drop(tmp_path / "night.png")
    user.sees("discards the unsaved settings and paint of shaken.png")
    user.page.keyboard.press("Enter")
    expect(user.page.get_by_role("dialog")).to_be_hidden()
    expect(user.page.locator(".name")).to_have_text("shaken.png")
    user.open(tmp_path / "night.png")
    user.press("TV")
    user.draw("Light", (30, 20), (40, 20))
    user.waits_for("light:x=30,y=20,size=21")
    user.sees("Took the light at 30,20")
    user.draw("Area", (5, 5), (25, 25))
    user.sees("must be at least 48 pixels")
    expect(user.page.get_by_label("Width")).to_have_value("20")
    user.press("Formula or file")
    user.page.get_by_label("Formula").fill(str(user.server.image))
    user.sees("must be loaded, not named")
    user.press("Defocus")
    user.page.get_by_label("Radius").fill("1.5")
    user.waits_for("disk:radius=1.5")


def test_the_keyboard_zooms_divides_and_draws(user):
    user.canvas.press("1")
    expect(user.page.locator("output")).to_have_text("100%")
    (divider := user.page.get_by_role("slider", name="Before and after")).press("End")
    expect(divider).to_have_attribute("aria-valuenow", "100")
    user.button("Leave alone").press("Enter")
    user.sees("Paint what is to stay")
    user.canvas.press("Enter")
    user.button("Line").press("Enter")
    user.sees("Drag along a smear")
    for key in ("Enter", "Shift+ArrowUp", "Enter"):
        user.canvas.press(key)
    user.waits_for("motion:length=4,angle=90")
    assert "--mask" not in user.command.inner_text()


def test_a_slip_of_the_mouse_is_a_click(user):
    user.canvas.press("Shift+ArrowDown")
    user.draw("Line", (10, 10), (14, 10))
    user.draw("Light", (30, 20), (33, 20))
    user.waits_for("light:x=30,y=20,size=21")
    user.press("Leave alone")
    user.press("Undo")
    user.waits_for("motion:length=4,angle=90")
    expect(user.button("Leave alone", pressed=True)).to_be_visible()


def test_leaving_out_the_location_reaches_the_command(user):
    tick = user.page.get_by_role("checkbox", name="Leave out the location")
    tick.click()
    expect(user.command).to_contain_text("--no-location")
    tick.click()
    expect(user.command).not_to_contain_text("--no-location")


def test_remedies_name_controls_that_the_page_has(user):
    options = {each for kind in Kind for each in re.findall(r"<(\w+)=?([^>]*)>", kind.value)}
    labels = {each for option in options for each in re.findall("“(.*?)”", as_control(*option))}
    assert {"Background", "Gain", "Iterations"} <= labels
    for label in labels:
        named = re.compile(rf"^{label}(,|$)")
        expect(user.page.get_by_text(named).first).to_be_attached()


def test_a_psf_can_be_dropped_on_a_hyperstack(user, cli, tmp_path):
    planes = np.random.default_rng(0).poisson(40, (2, 5, 2, 24, 32)).astype(np.uint16)
    planes[1, 4, 0, :, :12] += 500
    tifffile.imwrite(stack := tmp_path / "stack.tif", planes, imagej=True)
    np.save(tmp_path / "psf.npy", np.einsum("i,j,k", *[[1.0, 2, 1]] * 3))
    user.open(stack)
    user.page.get_by_text("More", exact=True).click()
    user.page.get_by_label("Iterations").fill("5")
    user.drop(tmp_path / "psf.npy")
    user.press("Use as the kernel")
    user.waits_for("kernel.npy")
    for words in ("Time 1 of 2", "Channel 1 of 2", "Plane 3 of 5", "psf.npy"):
        user.sees(words)
    user.page.get_by_role("slider", name="Time").press("End")
    user.page.wait_for_function("document.querySelector('.viewer').dataset.finals > 1")
    assert user.colour_at(5, 5)[0] < 50
    user.page.get_by_role("slider", name="Plane").press("End")
    user.page.wait_for_function("document.querySelector('.viewer').dataset.finals > 2")
    assert user.colour_at(5, 5)[0] > 200
    user.saves_what_the_command_gives(cli)
    assert "stack-restored-kernel.npy" in user.command.inner_text()


def test_files_that_cannot_be_opened_are_named(user, tmp_path):
    (tmp_path / "<i>notes.png").write_text("no image")
    user.drop(tmp_path / "<i>notes.png")
    user.sees("<i>notes.png: it is not an image")
    with user.page.expect_file_chooser() as chooser:
        user.press("psf.npy")
    chooser.value.set_files(tmp_path / "<i>notes.png")
    expect(user.page.locator(".upload.error")).not_to_contain_text("it is not an image")
    Image.new("1", (4000, 4000)).save(tmp_path / "large.png")
    user.drop(tmp_path / "large.png")
    user.sees("above the limit of 12.5; raise it with deblur tune's --max-megapixels")
