"""Open a report in Chromium, and fail on anything a reader would see go wrong."""

import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
WEBGL = {True: "--enable-unsafe-swiftshader", False: "--disable-3d-apis"}
SPILLING = """() => [...document.querySelectorAll("main *")].filter((element) =>
    !element.closest(".scroll") && element.clientWidth
    && element.scrollWidth > element.clientWidth + 1
).map((element) => element.outerHTML.slice(0, 200))"""


@contextmanager
def open_page(path, webgl=True):
    chromium = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
    if chromium is None:
        pytest.skip("needs chromium on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=[*OFFLINE, WEBGL[webgl]]
        )
        page = browser.new_page(viewport={"width": 1400, "height": 900})
        faults, requests = [], set()
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: requests.add(request.url))
        page.goto(path.as_uri())
        yield page
        assert page.evaluate(SPILLING) == []
        browser.close()
    assert faults == []
    assert {url for url in requests if not url.startswith(("data:", "blob:"))} == {path.as_uri()}
