import os
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.api_driver import User
from tests.tools import installed

WIDE = {"width": 1280, "height": 860}
_PATIENCE_MILLISECONDS = 90_000
_WATCH_POLICY = """addEventListener("securitypolicyviolation", (event) =>
    console.error(`policy: ${event.violatedDirective} ${event.blockedURI}`))"""


class Visit:
    """A browser tab on the console."""

    def __init__(self, page, url):
        self.page, self.url = page, url

    def sign_in(self, user, route=""):
        self.page.goto(f"{self.url}/console/#/{route}")
        self.page.get_by_label("Your key").fill(user.key)
        self.page.keyboard.press("Enter")
        expect(self.page.get_by_role("button", name="Sign out")).to_be_visible()

    def press(self, name):
        """Activates a button or link."""
        roles = [self.page.get_by_role(role, name=name, exact=True) for role in ("button", "link")]
        roles[0].or_(roles[1]).click()

    def sees(self, text):
        expect(self.page.get_by_text(text).first).to_be_visible()

    def inspect(self, name):
        """Checks the settled page's layout and labels. CONSOLE_SCREENSHOTS=FOLDER saves it too."""
        for chart in self.page.locator(".chart").all():
            chart.scroll_into_view_if_needed()
            expect(chart.locator("svg").first).to_be_visible()
        expect(self.page.locator(".loading")).to_have_count(0)
        if folder := os.environ.get("CONSOLE_SCREENSHOTS"):
            self.page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)
        assert self.page.evaluate("document.documentElement.scrollWidth <= innerWidth"), name
        fields = self.page.locator("input, select, textarea")
        assert fields.evaluate_all("(all) => all.every((field) => field.labels.length)"), name


@pytest.fixture(scope="module")
def browser():
    path = installed("chromium")
    expect.set_options(timeout=_PATIENCE_MILLISECONDS)
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=path, args=["--disable-gpu"])
        yield chromium
        chromium.close()


@pytest.fixture
def admin(live_server):
    return User(live_server.client, live_server.admin_key)


@pytest.fixture
def visit(browser, live_server):
    """Fails the test on any script error, breach of the policy, or request off the public API."""
    faults = []
    allowed = (f"{live_server.url}/v1/", f"{live_server.url}/console/", "data:", "blob:")

    def on_message(message):
        if message.type == "error" and not message.text.startswith("Failed to load resource"):
            faults.append(message.text)

    def on_request(request):
        if not request.url.startswith(allowed):
            faults.append(request.url)

    with browser.new_context(viewport=WIDE) as context:
        context.set_default_timeout(_PATIENCE_MILLISECONDS)
        page = context.new_page()
        page.add_init_script(_WATCH_POLICY)
        page.on("pageerror", faults.append)
        page.on("console", on_message)
        page.on("request", on_request)
        yield Visit(page, live_server.url)
    assert faults == []
