"""The time from a change on the tuning page to a preview on the screen, and to the result.

Run ``python scripts/benchmark.py tuning``, or this module with ``-m``, with Chromium on the path.
"""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import Locator, Page, sync_playwright

from deblur.cli.console import say, warn
from deblur.feasibility.operators.blur import Blur
from deblur.files import images

_KERNEL, _ROUNDS = "disk:radius=3", 7
_FLAGS = ["--disable-gpu"]  # Without a screen, Chromium would emulate one on the cores being timed.
# From the key's own time stamp to the frame that follows each count's rise.
_STOPWATCH = """() => {
  const viewer = document.querySelector(".viewer");
  addEventListener("keydown", (event) => (window.lap = { began: event.timeStamp }), true);
  new MutationObserver((changes) => requestAnimationFrame(() => {
    for (const { attributeName } of changes) lap[attributeName] ??= performance.now() - lap.began;
  })).observe(viewer, { attributeFilter: ["data-previews", "data-finals"] });
}"""


def run() -> None:
    """On the 512×512 colour sample, with the learned prior."""
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        chromium = shutil.which("chromium") or playwright.chromium.executable_path
        if not Path(chromium).exists():
            warn("skipped: Chromium is not on the path")
            return
        sharp, path = images.to_tensor(images.read_pages(images.SAMPLE)[0]), Path(folder, "a.png")
        images.write_tensor(path, Blur(_KERNEL, (512, 512), boundary="reflect")(sharp))
        tune = ["tune", str(path), "--no-browser", "--kernel", _KERNEL]
        command = [sys.executable, "-m", "deblur", *tune]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                assert server.stdout is not None
                browser = playwright.chromium.launch(executable_path=chromium, args=_FLAGS)
                (page := browser.new_page()).goto(server.stdout.readline())
                page.get_by_role("button", name="Defocus").click()
                page.wait_for_selector("[data-state=done]", timeout=120_000)
                page.evaluate(_STOPWATCH)
                for name in ("Strength", "Defocus"):
                    _measure(page, name, page.get_by_role("slider", name=name))
            finally:
                server.terminate()


def _measure(page: Page, name: str, slider: Locator) -> None:
    laps = []
    for _ in range(_ROUNDS):
        slider.press("ArrowRight")
        page.wait_for_function("lap['data-finals']", timeout=120_000)
        laps.append(page.evaluate("lap"))
    preview, final = ([lap[key] / 1000 for lap in laps] for key in ("data-previews", "data-finals"))
    say(
        f"{name}: preview after {statistics.median(preview):.2f} s (at most {max(preview):.2f}), "
        f"result after {statistics.median(final):.1f} s; load {os.getloadavg()[0]:.1f}"
    )


if __name__ == "__main__":
    run()
