import os
import shutil

import pytest


@pytest.fixture(scope="module")
def browser():
    from selenium import webdriver  # which the environment for SpatialData lacks

    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        give_up = pytest.fail if os.environ.get("ROTALIGN_REQUIRE_BROWSER") else pytest.skip
        give_up("chromium and chromedriver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    # Its sandbox can't start as root, as in a container. No host resolves, so it stays offline.
    for flag in ("--headless", "--no-sandbox", "--disable-dev-shm-usage", "--host-resolver-rules=MAP * ~NOTFOUND"):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        # The page's own policy would hide a name that was not escaped.
        opened.execute_cdp_cmd("Page.setBypassCSP", {"enabled": True})
        yield opened
