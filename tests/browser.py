"""Debian's Chromium, driven by Playwright."""

from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

# With these it calls no one at its start.
_QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE = 90_000  # ms

SCRIPT = "<script>alert(1)</script>"
MARKUP = '<b>x</b><a href="#y">%{y} $z$ &lt;</a>'
"""What plotly would interpret in a label."""


@contextmanager
def chromium(executable):
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=_QUIET)


@contextmanager
def visit(browser, address, allowed=(), **options):
    """Open a page, and in the end check its console, and that it asked nothing of another host."""
    complaints, requests = [], []
    with browser.new_context(**options) as context:
        context.set_default_timeout(PATIENCE)
        page = context.new_page()
        page.on("console", lambda m: m.type in ("error", "warning") and complaints.append(m.text))
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("dialog", lambda dialog: (complaints.append("a script ran"), dialog.dismiss()))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        yield page
    assert [text for text in complaints if not any(words in text for words in allowed)] == []
    own = address if address.startswith("file:") else "/".join(address.split("/")[:3]) + "/"
    assert requests
    assert [url for url in requests if not url.startswith(own)] == []


def traces(figure):
    """Return the named traces that plotly drew in a figure."""
    script = "plot => plot.data.filter(t => t.name).map(t => [t.name, {x: t.x, y: t.y}]).reverse()"
    return dict(figure.locator(".js-plotly-plot").evaluate(script))
