"""Plays a small team's day on a real server, and photographs the dashboard in Chromium.

It renews the README's two pictures. With --all it takes every page, in both schemes and at phone width.
"""

import argparse
import base64
import json
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from installation import TOKEN, Installation, install, release_binary, running

SHOP = r"""
group: Shop
source: { poll: never }
stages:
  puppet: { run: sleep 0.8 }
  build: { run: mkdir dist; cp *.txt dist; sleep 1.2, artifacts: { app: dist/ } }
  unit:
    needs: build
    reports: { junit: report.xml }
    steps:
      - { name: Prepare the database, run: "printf '\\033[32mCreated\\033[0m 14 tables\\n'; sleep 0.3" }
      - { name: Run the tests, run: sh unit.sh }
  features: { needs: [build, puppet], inputs: [app], run: sh features.sh }
  staging: { needs: [unit, features], inputs: [app], environment: staging, run: sleep 0.6 }
  production: { needs: staging, inputs: [app], environment: production, run: sleep 0.6 }
"""
UNIT = r"""
sleep 0.6; grep -q round basket.txt && failure='<failure message="expected 19.99, got 20.00"/>'
echo "<testsuite><testcase classname='Basket' name='adds up the total'>$failure</testcase>
  $(seq -f "<testcase classname='Prices' name='case %g' time='0.01'/>" 41)</testsuite>" > report.xml
seq -f 'Prices::case %g ... ok' 41 | tail -4
[ -z "$failure" ] || { printf '\033[31merror\033[0m: Basket::adds up the total: expected 19.99, got 20.00\n'; exit 1; }
"""
OTHERS = {
    "checkout": ("Shop", "Retry a declined card once"),
    "search": ("Shop", "Rank exact matches first"),
    "base-image": ("Platform", "Update OpenSSL"),
    "puppet-site": ("Platform", "Rotate the logs daily"),
    "reports": ("Platform", "Export the sales of a week"),
}
PAGES = """radiator breaks breaks/1 environments environments/production queue runners fleets insights
    users tokens secrets audit account login nothing"""
PAGES_OF_SHOP = """/tests /deliveries /secrets /runs/2 /runs/3 /runs/4 /runs/2/stream /runs/2/artifacts/app
    /runs/3/stages/unit"""


def settle(here: Installation, run: str, stage: str, status: str) -> None:
    pipeline, number = run.split("/")
    for _ in range(600):
        stages = here.api.call("GET", f"/pipelines/{pipeline}/runs/{number}")["stages"]
        if any((it["name"], it["status"]) == (stage, status) for it in stages):
            return
        time.sleep(0.1)
    raise RuntimeError(f"{stage} of {run} is not {status}")


def play(here: Installation) -> str:
    """Returns a commit that waits at the gate."""
    api = here.api

    def add(name: str, files: dict[str, str], subject: str, author: str) -> None:
        here.commit(name, files, subject, author)
        api.call("POST", "/pipelines", {"repo": str(here.folder / name)})

    api.fetch("DELETE", "/pipelines/warm-up")
    for name, (group, subject) in OTHERS.items():
        stages = {"build": {"run": "sleep 0.2"}, "test": {"needs": "build", "run": "sleep 0.2; test ! -e bug"}}
        file = {
            "group": group,
            "source": {"poll": "never"},
            "stages": stages | {"publish": {"needs": "test", "run": "true"}},
        }
        add(name, {".pipeline.yml": json.dumps(file)}, subject, f"{group} team")
        for _ in range(3 + len(name) % 4):
            api.run(name)
    files = {".pipeline.yml": SHOP, "unit.sh": UNIT, "features.sh": "sleep 2", "basket.txt": "", "prices.txt": ""}
    add("shop", files, "Open the shop", "Web team")
    api.call("PUT", "/environments/staging", {"pipelines": ["shop"]})
    api.call("PUT", "/environments/production", {"pipelines": ["shop"], "approval": True})
    api.call("PUT", "/pipelines/shop/secrets/PAYMENT_KEY", {"value": "not a real one"})
    api.call("POST", "/users", {"name": "release-desk", "password": "not a real one", "role": "operator"})
    api.run("shop", "blocked")
    api.call("POST", "/pipelines/shop/runs/1/approve", {"reason": "The first release"})
    settle(here, "shop/1", "production", "passed")
    commit = here.commit("shop", {"prices.txt": "euro"}, "Show prices in euros")
    api.run("shop", "blocked")
    here.commit("shop", {"basket.txt": "round"}, "Round the total of a basket", "Payments team")
    api.run("shop", "failed")
    here.commit("search", {"bug": ""}, "Index the product names in lower case", "Shop team")
    api.run("search", "failed")
    api.call("POST", "/breaks/2/claim", {"to": "release-desk"})
    here.commit("shop", {"features.sh": "sleep 90"}, "Try the checkout in every browser")
    api.call("POST", "/pipelines/shop/runs")
    settle(here, "shop/4", "unit", "failed")
    return commit


class Browser:
    def __init__(self, url: str) -> None:
        self.url = url
        arguments = ["--headless", "--no-sandbox", "--disable-background-networking", "--hide-scrollbars"]
        arguments.append("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*")
        wanted = {"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"args": arguments}}}}
        self.url += "/" + self.call("", wanted)["sessionId"]

    def call(self, path: str, body: object, method: str = "POST") -> Any:
        data = None if body is None else json.dumps(body).encode()
        with urllib.request.urlopen(urllib.request.Request(self.url + path, data, method=method)) as answer:
            return json.load(answer)["value"]

    def command(self, name: str, **params: object) -> Any:
        return self.call("/goog/cdp/execute", {"cmd": name, "params": params})

    def photograph(self, url: str, file: Path, size: tuple[int, int], scheme: str) -> None:
        self.command(
            "Emulation.setDeviceMetricsOverride", width=size[0], height=size[1], deviceScaleFactor=1, mobile=False
        )
        self.command("Emulation.setEmulatedMedia", features=[{"name": "prefers-color-scheme", "value": scheme}])
        self.call("/url", {"url": url})
        file.write_bytes(base64.b64decode(self.command("Page.captureScreenshot")["data"]))


@contextmanager
def logged_in(url: str) -> Iterator[Browser]:
    with running(["chromedriver", "--port=0"]) as driver:
        assert driver.stdout
        port = next(line for line in driver.stdout if "successfully" in line).split()[-1].rstrip(".")
        browser = Browser(f"http://127.0.0.1:{port}/session")
        try:
            browser.call("/url", {"url": f"{url}/login"})
            login = "fetch('/login', { method: 'POST', body: new URLSearchParams({ token: arguments[0] }) })"
            browser.call("/execute/sync", {"script": f"return {login}.then(() => null)", "args": [TOKEN]})
            yield browser
        finally:
            browser.call("", None, "DELETE")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, help="use this one, rather than building it")
    parser.add_argument("--all", type=Path, metavar="FOLDER", help="put every page here")
    options, images = parser.parse_args(), Path(__file__).resolve().parent.parent / "docs/images"
    with install(release_binary(options.binary), 4, None) as here:
        commit, url = play(here), f"http://{here.api.address}"
        with logged_in(url) as browser:
            images.mkdir(exist_ok=True)
            browser.photograph(f"{url}/pipelines/shop/runs/3", images / "run.png", (1280, 900), "light")
            browser.photograph(url, images / "home.png", (1280, 840), "dark")
            paths = [f"/{path}" for path in ["", *PAGES.split(), f"commits/{commit}"]]
            paths += [f"/pipelines/shop{path}" for path in ["", *PAGES_OF_SHOP.split()]]
            for path in paths if options.all else []:
                options.all.mkdir(exist_ok=True)
                for size, scheme in [((1280, 900), "light"), ((390, 844), "dark")]:
                    browser.photograph(
                        url + path, options.all / f"{scheme}{path[:40].replace('/', '-')}.png", size, scheme
                    )
        # The server has closed it meanwhile.
        here.api.connection.close()
        here.api.call("POST", "/pipelines/shop/runs/4/cancel", {})
        settle(here, "shop/4", "features", "cancelled")


if __name__ == "__main__":
    main()
