"""The web page of a real server, in Chromium. With SCREENSHOTS set to a folder, tests leave pictures there."""
import os
import shutil
import tempfile
import time

from selenium import webdriver
from selenium.common import exceptions
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from fixture import PATIENCE, ServerTest

FLAGS = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
         "--disable-component-update", "--disable-sync", "--disable-dev-shm-usage", "--no-proxy-server",
         "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
NOT_YET = (AssertionError, exceptions.ElementClickInterceptedException, exceptions.ElementNotInteractableException,
           exceptions.NoSuchElementException, exceptions.StaleElementReferenceException)


def eventually(attempt):
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            return attempt()
        except NOT_YET:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)


class PageTest(ServerTest):
    @classmethod
    def setUpClass(cls):
        options = webdriver.ChromeOptions()
        options.binary_location = shutil.which("chromium")
        for flag in FLAGS + (["--no-sandbox"] if os.geteuid() == 0 else []):
            options.add_argument(flag)
        options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
        scratch = cls.enterClassContext(tempfile.TemporaryDirectory(prefix="coppice-web-", ignore_cleanup_errors=True))
        service = Service(shutil.which("chromedriver"), env={**os.environ, "TMPDIR": scratch})
        cls.browser = webdriver.Chrome(service=service, options=options)
        cls.addClassCleanup(cls.browser.quit)

    def setUp(self):
        super().setUp()
        self.look()

    def tearDown(self):
        """Exceptions and breaches of the content security policy are logged; so are refusals, which are no fault."""
        self.browser.get("about:blank")
        entries = self.browser.get_log("browser")
        self.assertEqual([entry for entry in entries if entry["source"] != "network" or "/v1/" not in entry["message"]],
                         [])

    def look(self, width=1200, height=800, scheme="light"):
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride",
                                     {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False})
        self.browser.execute_cdp_cmd("Emulation.setEmulatedMedia",
                                     {"features": [{"name": "prefers-color-scheme", "value": scheme}]})

    def photograph(self, name):
        if folder := os.environ.get("SCREENSHOTS"):
            self.browser.save_screenshot(f"{folder}/{name}.png")

    def offer_token(self, token):
        self.browser.get(f"http://127.0.0.1:{self.port}/")
        eventually(lambda: self.find("#token").send_keys(token, Keys.ENTER))

    def sign_in(self, token=None):
        self.offer_token(token or self.token)
        self.sees("#pool", "used of")

    def find(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def texts(self, selector):
        """Of the elements that are displayed."""
        return self.browser.execute_script("""
            return [...document.querySelectorAll(arguments[0])]
                .filter(element => element.checkVisibility()).map(element => element.innerText)""", selector)

    def sees(self, selector, *fragments):
        for fragment in fragments:
            eventually(lambda: self.assertIn(fragment, "\n".join(self.texts(selector))))

    def rows(self):
        """Each row's name, after a space for each lane to its left."""
        return self.browser.execute_script("""
            return [...document.querySelectorAll("#rows .row")].map(row =>
                " ".repeat(row.querySelector("circle").cx.baseVal.value / 20) +
                row.querySelector(".name").firstChild.data)""")

    def sees_rows(self, *rows):
        eventually(lambda: self.assertEqual(self.rows(), list(rows)))

    def sees_selected(self, name):
        eventually(lambda: self.assertEqual(self.texts("#details h2"), [name]))

    def select(self, name):
        eventually(lambda: self.find(f"#rows .name[title='{name}']").click())
        self.sees_selected(name)

    def click(self, scope, label):
        def attempt():
            found = self.find(scope).find_element(
                By.XPATH, f".//*[self::button or self::a or self::label][starts-with(normalize-space(), '{label}')]")
            self.assertTrue(found.is_enabled(), self.texts("dialog"))
            found.click()
        eventually(attempt)

    def fill(self, **values):
        for name, value in values.items():
            eventually(lambda: self.find(f"dialog [name={name}]").clear())
            self.find(f"dialog [name={name}]").send_keys(value)

    def confirm(self, verb, notice):
        self.click("dialog .buttons", verb)
        self.sees("#notice, dialog", notice)
        self.assertEqual(self.texts("dialog"), [])

    def cancel(self):
        self.click("dialog", "Cancel")
        eventually(lambda: self.assertEqual(self.texts("dialog"), []))

    def press(self, *keys):
        webdriver.ActionChains(self.browser).send_keys(*keys).perform()

    def snapshot(self, *names):
        self.api("POST", "/v1/snapshots", {"names": list(names)})

    def clone(self, source, name):
        self.api("POST", "/v1/clones", {"source": source, "name": name})
