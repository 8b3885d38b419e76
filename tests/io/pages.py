"""What the tests of reports share."""

import re
import tempfile
from pathlib import Path

import rotalign as ra

#: Each would add an element or run a script, were it taken as HTML.
SOURCE = '"><img src=x onerror=document.title=1>'
TARGET = "<script>document.title=1<\\script>" + "unbroken" * 12
LABEL = '<b id=injected>"kind" $\\frac$'
SCREENS = {"laptop": (1280, 720), "phone": (360, 640)}


def page_of(data, **options):
    with tempfile.TemporaryDirectory() as folder:
        ra.io.write_report(data, Path(folder, "page.html"), **options)
        return Path(folder, "page.html").read_text("utf-8")


def sections_of(page):
    """Return each heading's HTML, in order."""
    return dict(re.findall(r"<section><h2>(.*?)</h2>(.*?)</section>", page, re.DOTALL))


def show(browser, page, screen, folder):
    width, height = SCREENS[screen]
    device = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": screen == "phone"}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", device)
    (folder / "page.html").write_text(page, "utf-8")
    browser.get((folder / "page.html").as_uri())
