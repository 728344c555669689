"""Draw docs/report.png: the demo's report, with its strongest event chosen. It needs Chromium."""

import argparse
import io
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

_PICTURE = Path(__file__).parents[1] / "docs/report.png"
_WIDTH, _SCALE = 1280, 1.5
_MOST_BYTES = 300_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("report", nargs="?", type=Path, help="the report.html of an earlier `tsad demo`")
    report = parser.parse_args().report
    with tempfile.TemporaryDirectory() as folder:
        if report is None:
            subprocess.run([sys.executable, "-m", "tsad", "demo", "--out", folder], check=True)
        picture = Image.open(io.BytesIO(_screenshot(report or Path(folder, "report.html"))))
    # A palette makes the file a third of the size, and a chart has few colours.
    picture.convert("RGB").quantize(256, Image.Quantize.MEDIANCUT, dither=Image.Dither.NONE).save(
        _PICTURE, optimize=True
    )
    size = _PICTURE.stat().st_size
    print(f"{_PICTURE}: {size / 1000:.0f} KB")
    if size > _MOST_BYTES:
        sys.exit(f"that is more than {_MOST_BYTES // 1000} KB")


def _screenshot(report: Path) -> bytes:
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": _WIDTH, "height": 1600}, device_scale_factor=_SCALE)
        page.goto(report.resolve().as_uri())
        page.add_style_tag(content="#events .scroll { max-height: 136px }")
        page.click("tr[data-event='0'] .time")
        box = page.locator("#timeline").bounding_box()
        assert box is not None
        return page.screenshot(
            clip={"x": 0, "y": 0, "width": _WIDTH, "height": box["y"] + box["height"] + 13}
        )


if __name__ == "__main__":
    main()
