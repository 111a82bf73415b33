"""Real Chromium, driven through its DevTools pipe. Tests import the `chromium` and `page` fixtures from here."""

import base64
import json
import os
import queue
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

DEADLINE_S = 90
MARKUP = """<img src=x onerror=window.injected=1><b class="injected">&amp;'"""
"""It has no slash, so it can be in a file's name."""

_FLAGS = (
    "--headless",
    "--remote-debugging-pipe",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
)
_PIPES_AS_3_AND_4 = 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1'


class Chromium:
    def __init__(self, process):
        self.events = []
        self._process, self._replies, self._last_id = process, queue.SimpleQueue(), 0
        threading.Thread(target=self._read, daemon=True).start()

    def call(self, method, session=None, **params):
        self._last_id += 1
        message = {"id": self._last_id, "method": method, "params": params}
        self._process.stdin.write(json.dumps(message | ({"sessionId": session} if session else {})).encode() + b"\0")
        self._process.stdin.flush()
        reply = self._replies.get(timeout=DEADLINE_S)
        assert "result" in reply, reply
        return reply["result"]

    def _read(self):
        pending = b""
        while chunk := self._process.stdout.read1():
            *whole, pending = (pending + chunk).split(b"\0")
            for message in map(json.loads, whole):
                (self._replies.put if "id" in message else self.events.append)(message)
        self._replies.put({"error": "Chromium has exited"})


class Page:
    def __init__(self, browser):
        self._browser = browser
        self._target = browser.call("Target.createTarget", url="about:blank")["targetId"]
        self._session = browser.call("Target.attachToTarget", targetId=self._target, flatten=True)["sessionId"]
        for domain in ("Runtime", "Log", "Network"):
            self._call(f"{domain}.enable")
        self.resize(1366, 768)

    def open(self, url):
        assert "errorText" not in (reply := self._call("Page.navigate", url=url)), reply
        self.wait_for("location.href !== 'about:blank' && document.readyState === 'complete'")

    def close(self):
        self._browser.call("Target.closeTarget", targetId=self._target)

    def resize(self, width, height):
        self._call("Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=False)

    def evaluate(self, expression):
        reply = self._call("Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    def text(self, selector):
        return self.evaluate(f"document.querySelector({json.dumps(selector)}).textContent")

    def wait_for(self, expression):
        deadline_s = time.monotonic() + DEADLINE_S
        while not self.evaluate(expression):
            assert time.monotonic() < deadline_s, f"never true: {expression}; script errors: {self.script_errors}"
            time.sleep(0.05)

    def screenshot(self, path):
        Path(path).write_bytes(base64.b64decode(self._call("Page.captureScreenshot")["data"]))

    @property
    def requested_urls(self):
        return [event["request"]["url"] for event in self._events("Network.requestWillBeSent")]

    @property
    def script_errors(self):
        """Uncaught exceptions, and whatever the page's security policy had to block."""
        thrown = [event["exceptionDetails"] for event in self._events("Runtime.exceptionThrown")]
        logged = [event["entry"] for event in self._events("Log.entryAdded")]
        return thrown + [entry["text"] for entry in logged if entry["source"] == "security"]

    def assert_markup_stayed_text(self):
        assert not self.evaluate("window.injected || !!document.querySelector('.injected, img[src=x]')")

    def _call(self, method, **params):
        return self._browser.call(method, self._session, **params)

    def _events(self, method):
        wanted = (method, self._session)
        return [
            event["params"] for event in self._browser.events if (event["method"], event.get("sessionId")) == wanted
        ]


@contextmanager
def open_chromium():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not program or os.name != "posix":
        pytest.skip("needs chromium on the PATH, and a POSIX shell")
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = ["sh", "-c", _PIPES_AS_3_AND_4, "sh", program, *_FLAGS, *as_root, f"--user-data-dir={profile}"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, process_group=0) as process:
            try:
                yield Chromium(process)
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)


@pytest.fixture(scope="module")
def chromium():
    with open_chromium() as browser:
        yield browser


@pytest.fixture
def page(chromium):
    """A new tab. The test fails if a script in it does."""
    tab = Page(chromium)
    yield tab
    errors = tab.script_errors
    tab.close()
    assert errors == []


def describe(meta_path, description):
    """Make a SigMF recording look like another tool's, with a description."""
    document = json.loads(meta_path.read_text())
    core = {key: value for key, value in document["global"].items() if key.startswith("core:")}
    document["global"] = core | {"core:description": description, "core:extensions": []}
    meta_path.write_text(json.dumps(document))
