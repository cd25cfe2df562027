"""Open every page of the built book in a browser, and report what a reader would find broken.

The faults are math that does not render, links and anchors that lead nowhere, images that are
missing or have no description, requests that leave the book, and content wider than a phone.
The browser is $CHROMIUM, or else Chromium or Chrome on the PATH. Without one the check is skipped.
"""

import argparse
import os
import shutil
import sys
import threading
from contextlib import contextmanager
from functools import cache, partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

from bs4 import BeautifulSoup
from playwright.sync_api import sync_playwright

BROWSERS = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
SCREENS = {"desktop": {"width": 1280, "height": 900}, "phone": {"width": 375, "height": 740}}

SETTLE = """async () => {
    await window.MathJax?.startup?.promise;
    await document.fonts.ready;
    await Promise.allSettled([...document.images].map(image => image.decode()));
}"""

CONTENT_FAULTS = r"""() => {
    const all = selector => [...document.querySelectorAll(selector)];
    const text = node => (node.closest('mjx-container') ?? node).textContent.trim().slice(0, 80);
    const math = 'mjx-merror, mjx-mtext[style*="red"], .math:not(:has(mjx-container))';
    const unnamed = image => !image.alt.trim() || /\.(png|svg|jpe?g)$/.test(image.alt);
    return [
        ...all(math).map(node => `bad math: ${text(node)}`),
        ...all('img[src]').filter(i => !i.naturalWidth).map(i => `missing image: ${i.src}`),
        ...all('article img').filter(unnamed).map(i => `no alt text: ${i.src.slice(0, 120)}`),
    ];
}"""

WIDTH_FAULTS = """() => {
    const width = document.documentElement.clientWidth;
    const scrolls = node => node && node.tagName != 'ARTICLE' && (
        /auto|scroll/.test(getComputedStyle(node).overflowX) || scrolls(node.parentElement));
    const wide = [...document.querySelectorAll('article *')].filter(node =>
        node.getBoundingClientRect().right > width + 1 && !scrolls(node.parentElement)
        && !node.closest('mjx-assistive-mml, .headerlink'));
    const faults = wide.filter(node => !wide.includes(node.parentElement)).map(node =>
        `wider than a phone: <${node.localName}> ${node.textContent.trim().slice(0, 60)}`);
    const page = document.documentElement.scrollWidth > width + 1;
    return page && !faults.length ? ['wider than a phone: the page'] : faults;
}"""


def find_browser():
    """The path of a browser to drive, or None."""
    names = [os.environ["CHROMIUM"]] if os.environ.get("CHROMIUM") else BROWSERS
    return next(filter(None, map(shutil.which, names)), None)


class SilentHandler(SimpleHTTPRequestHandler):
    def log_message(self, *args):
        pass


@contextmanager
def serve(site):
    """Serve a folder on a free loopback port, and give its address."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SilentHandler, directory=site)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()


def link_faults(site, pages):
    """The links within the book whose file or anchor does not exist, as (page, fault) pairs."""

    @cache
    def read(path):
        soup = BeautifulSoup(path.read_text(encoding="utf-8"), "html.parser")
        links = {tag["href"] for tag in soup.select("a[href]")}
        return links, {tag["id"] for tag in soup.select("[id]")}

    for name in pages:
        for link in sorted(read(site / name)[0]):
            url = urlsplit(link)
            if url.scheme or url.netloc:
                continue
            target = ((site / name).parent / unquote(url.path or Path(name).name)).resolve()
            if not target.is_file() or not target.is_relative_to(site):
                yield name, f"broken link: {link}"
            elif url.fragment and unquote(url.fragment) not in read(target)[1]:
                yield name, f"broken anchor: {link}"


def page_faults(browser, address, name, screenshots):
    """What is wrong with one page once it has loaded. Requests to other hosts are never sent."""
    faults = []

    def refuse(route):
        faults.append(f"outside request: {route.request.url}")
        route.abort()

    def note(response):
        if response.status >= 400 and not response.url.endswith("favicon.ico"):
            faults.append(f"missing file: {response.url.removeprefix(address)}")

    with browser.new_context(viewport=SCREENS["phone"]) as context:
        page = context.new_page()
        page.set_default_timeout(120_000)
        page.route(lambda url: not url.startswith(address), refuse)
        page.on("response", note)
        page.goto(address + name)
        page.evaluate(SETTLE)
        faults += page.evaluate(CONTENT_FAULTS) + page.evaluate(WIDTH_FAULTS)
        for screen, size in SCREENS.items() if screenshots else ():
            page.set_viewport_size(size)
            for theme in ("light", "dark"):
                page.evaluate("theme => document.documentElement.dataset.theme = theme", theme)
                path = screenshots / f"{Path(name).stem}-{screen}-{theme}.png"
                page.screenshot(path=path, full_page=True, animations="disabled")
    return faults


def check(site, pages, executable, screenshots=None):
    """Every fault of these pages, as (page, fault) pairs."""
    faults = list(link_faults(site, pages))
    with serve(site) as address, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=QUIET)
        for name in pages:
            faults += [(name, fault) for fault in page_faults(browser, address, name, screenshots)]
        browser.close()
    return faults


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", help="chapters to check, such as 'born' (default: all)")
    parser.add_argument("--site", type=Path, default=Path("_build/html"), help="the built book")
    parser.add_argument(
        "--screenshots",
        type=Path,
        metavar="DIR",
        help="save each page here at desktop and phone width, light and dark",
    )
    options = parser.parse_args(arguments)
    site = options.site.resolve()
    built = {path.stem: f"book/{path.name}" for path in sorted(site.glob("book/*.html"))}
    if absent := [stem for stem in options.pages or ["index"] if stem not in built]:
        parser.error(f"{site} has no page {', '.join(absent)}. Run 'make book' first.")
    if (executable := find_browser()) is None:
        print("SKIPPED the browser check: found no Chromium or Chrome. Set $CHROMIUM to name one.")
        return 0
    pages = [built[stem] for stem in options.pages or built]
    faults = check(site, pages, executable, options.screenshots)
    for name, fault in faults:
        print(f"{name}: {fault}")
    print(f"Checked {len(pages)} pages in the browser: {len(faults)} faults.")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
