"""Visits each of the given URLs in turn with the cache off, and prints what each visit loaded, as JSON."""

import json
import shutil
import sys

from playwright.sync_api import sync_playwright

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
COUNT_IMAGES = "[...document.images].filter((image) => image.naturalWidth > 0).length"
LIST_PROTOCOLS = "[...new Set(performance.getEntries().flatMap((entry) => entry.nextHopProtocol ?? []))]"


def visit(page, url):
    page.goto(url, wait_until="load")
    return {"images": page.evaluate(COUNT_IMAGES), "protocols": page.evaluate(LIST_PROTOCOLS)}


with sync_playwright() as playwright:
    chromium = shutil.which("chromium") or sys.exit("chromium is not on PATH")
    tab = playwright.chromium.launch(executable_path=chromium, args=FLAGS).new_page(ignore_https_errors=True)
    devtools = tab.context.new_cdp_session(tab)
    devtools.send("Network.enable")
    devtools.send("Network.setCacheDisabled", {"cacheDisabled": True})
    print(json.dumps([visit(tab, url) for url in sys.argv[1:]]))
