"""Uses a portal as a person would: with Chromium and a certified OpenID provider, and then with ssh, scp and curl."""

import argparse
import json
import os
import re
import subprocess
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from playwright.sync_api import BrowserContext, Error, Page, expect, sync_playwright

from rig import host
from rig.process import MIB, Lab, eventually, get

from .site import NODE, Site

USER = "ann@example.com"
PATIENCE_MS = 30_000
COPIES = {
    "xterm.mjs": "@xterm/xterm/lib/xterm.mjs",
    "xterm.css": "@xterm/xterm/css/xterm.css",
    "addon-fit.mjs": "@xterm/addon-fit/lib/addon-fit.mjs",
}


@dataclass
class Person:
    """Each step goes on from where the one before has left off."""

    site: Site
    browser: BrowserContext
    modules: Path
    screenshots: Path | None
    wiki: Page
    shell: Page
    complaints: list[str] = field(default_factory=list)
    marks: int = 0

    def look(self, page: Page, name: str) -> None:
        if self.screenshots:
            page.screenshot(path=self.screenshots / f"{name}.png")

    def run(self, command: str) -> str:
        """Types into the terminal, and returns what the command has printed."""
        self.marks += 1
        self.shell.keyboard.type(f'echo "{self.marks}=($({command}))"\n')
        printed = re.compile(rf"{self.marks}=\(([^$()]*)\)")
        rows = self.shell.locator(".xterm-rows")
        expect(rows).to_contain_text(printed)
        return str(printed.findall(rows.inner_text())[-1]).replace("\xa0", " ")

    def program(self, *argv: str | Path) -> str:
        done = subprocess.run(argv, env=self.environment(), capture_output=True, text=True, timeout=120, check=False)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def environment(self) -> dict[str, str]:
        kept = {name: os.environ[name] for name in ("PATH", "SSL_CERT_FILE")}
        return kept | {"XDG_STATE_HOME": str(self.site.lab.folder / "home")}

    def log_in_from_a_shell(self, *options: str) -> str:
        argv = [str(self.site.binary), "login", self.site.url, *options]
        pipe = subprocess.PIPE
        with subprocess.Popen(argv, env=self.environment(), stdin=pipe, stdout=pipe, stderr=pipe, text=True) as login:
            self.site.lab.callback(login.kill)
            assert login.stderr
            with self.browser.new_page() as page:
                page.goto(next(line for line in login.stderr if line.startswith("https://")).strip())
                self.look(page, "command line")
                page.get_by_role("button", name="Log it in").click()
                expect(page.get_by_text("You can close this page")).to_be_visible()
            printed, _ = login.communicate(timeout=30)
        assert login.returncode == 0
        return printed.strip()


def xterm_is_the_pinned_release(person: Person) -> None:
    for name, original in COPIES.items():
        ours = host.ROOT / "src/portal/page/xterm" / name
        assert ours.read_bytes() == (person.modules / original).read_bytes(), f"{name} differs"


def a_node_has_joined_through_the_port(person: Person) -> None:
    link = json.loads(get(person.site.node.admin_port, "/status") or "")["link"]
    assert link["carrier"] == "websocket" and link["gateway"].endswith("/.portal/link"), link


def a_login_leads_to_the_app_and_its_websocket(person: Person) -> None:
    page = person.wiki
    page.goto(f"{person.site.wiki}/page?a=1")
    page.fill("[name=login]", "ann")
    page.fill("[name=password]", "any")
    page.get_by_role("button", name="Sign-in").click()
    page.get_by_role("button", name="Continue").click()
    expect(page.locator("#heard")).to_have_text(f"hello, {USER}")
    assert page.url == f"{person.site.wiki}/page?a=1", page.url
    person.look(page, "app")


def the_app_can_neither_frame_the_portal_nor_use_its_cookie(person: Person) -> None:
    order = "url => fetch(url, {method: 'POST', mode: 'no-cors', credentials: 'include'}).catch(() => {})"
    person.wiki.evaluate(order, f"{person.site.url}/.portal/terminals?node={NODE}")
    frame = """url => new Promise(loaded => {
        document.body.append(Object.assign(document.createElement('iframe'), {src: url, onload: () => loaded()}));
    })"""
    person.wiki.evaluate(frame, f"{person.site.url}/.portal/logout")
    assert person.wiki.frames[1].url.startswith("chrome-error:"), person.wiki.frames[1].url
    person.shell.goto(person.site.url)
    expect(person.shell.get_by_text("Open shells")).to_have_count(0)


def a_refusal_says_what_is_missing(person: Person) -> None:
    with person.browser.new_page() as page:
        page.goto(person.site.wiki.replace("wiki", "vault"))
        expect(page.get_by_text(f"no role gives {USER} the verb http on sv::vault")).to_be_visible()
        person.look(page, "refusal")


def the_selector_narrows_the_nodes(person: Person) -> None:
    page = person.shell
    expect(page.get_by_role("heading", name=USER)).to_be_visible()
    for selector, count in (("env=test", 0), ("env=prod", 1)):
        page.get_by_label("Selector").fill(selector)
        expect(page.get_by_role("button", name=NODE)).to_have_count(count)
    person.look(page, "nodes")


def a_terminal_runs_a_command_and_resizes(person: Person) -> None:
    person.shell.get_by_role("button", name=NODE).click()
    expect(person.shell.locator(".xterm-rows")).to_contain_text(re.compile(r"[$#]"))
    assert person.run("expr 6 + 36") == "42"
    before = person.run("stty size").split()
    person.shell.set_viewport_size({"width": 1300, "height": 800})
    assert eventually(lambda: person.run("stty size").split() != before, 10)
    assert all(int(new) > int(old) for new, old in zip(person.run("stty size").split(), before, strict=True))
    person.shell.keyboard.type("ls --color=always -l /; printf '\\e[38;2;255;128;0mtrue colour\\e[0m é 東京\\n'\n")
    person.run("true")
    person.look(person.shell, "terminal")


def a_reload_finds_the_same_shell(person: Person) -> None:
    # The terminal answers this query once. An answer to its replay would spoil the next command.
    person.shell.keyboard.type("printf '\\e[c'; read -r -s -d c; echo asked $((1 + 1))\n")
    expect(person.shell.locator(".xterm-rows")).to_contain_text("asked 2")
    process = person.run("echo $$")
    person.shell.reload()
    expect(person.shell.locator(".xterm-rows")).to_contain_text(f"({process})")
    assert person.run("echo $$") == process
    person.look(person.shell, "reloaded")


def a_flood_can_be_interrupted_and_a_long_paste_arrives_whole(person: Person) -> None:
    person.shell.keyboard.type("yes flood$((1 + 1))\n")
    expect(person.shell.locator(".xterm-rows")).to_contain_text("flood2")
    person.shell.wait_for_timeout(2000)
    person.shell.keyboard.press("Control+c")
    assert person.run("echo calm") == "calm"
    person.shell.keyboard.type("echo reading $((1 + 1)); wc -c\n")
    expect(person.shell.locator(".xterm-rows")).to_contain_text("reading 2")
    paste = """(box, text) => {
        const clipboardData = new DataTransfer();
        clipboardData.setData('text/plain', text);
        box.dispatchEvent(new ClipboardEvent('paste', {clipboardData}));
    }"""
    person.shell.locator(".xterm textarea").evaluate(paste, ("x" * 99 + "\n") * 2000)
    person.shell.keyboard.press("Control+d")
    expect(person.shell.locator(".xterm-rows")).to_contain_text("200000")


def ssh_and_scp_go_through_connect(person: Person) -> None:
    site = person.site
    person.log_in_from_a_shell()
    settings = [f"ProxyCommand={site.binary} connect --portal {site.url} %h:%p", "BatchMode=yes", "IdentitiesOnly=yes"]
    settings += ["StrictHostKeyChecking=no", "UserKnownHostsFile=/dev/null"]
    options = ["-F", "/dev/null", "-i", str(site.user_key), *(f"-o{setting}" for setting in settings)]
    assert person.program("ssh", *options, "one.db.internal", "echo $((6 * 7))") == "42\n"
    original, up, down = (site.lab.folder / name for name in ("original", "up", "down"))
    original.write_bytes(os.urandom(20 * MIB))
    person.program("scp", *options, original, f"one.db.internal:{up}")
    person.program("scp", *options, f"one.db.internal:{up}", down)
    assert down.read_bytes() == original.read_bytes()


def curl_uses_the_portal_as_a_proxy_and_directly(person: Person) -> None:
    site, token = person.site, person.log_in_from_a_shell("--print")
    curl = ["curl", "--silent", "--show-error", "--fail"]
    proxied = [*curl, "--proxy", site.url, "--proxy-cacert", site.certificate, "--proxy-user", f"any:{token}"]
    assert "<h1>Wiki</h1>" in person.program(*proxied, "--proxytunnel", "http://wiki.internal/")
    assert person.program(*proxied, "http://wiki.localhost/whoami") == USER
    assert person.program(*curl, "--cacert", site.certificate, "--oauth2-bearer", token, f"{site.wiki}/whoami") == USER


def a_logout_closes_the_terminal_and_the_websocket(person: Person) -> None:
    process = person.run("echo $$")
    expect(person.wiki.locator("#state")).to_have_text("open")
    with person.browser.new_page() as page:
        page.goto(person.site.url)
        person.look(page, "open shells")
        page.get_by_role("button", name="Log out").click()
        expect(page.get_by_role("heading", name="You have logged out")).to_be_visible()
        person.look(page, "logged out")
    expect(person.wiki.locator("#state")).to_have_text("closed")
    expect(person.shell.locator("#notice")).to_contain_text("the session has ended")
    person.look(person.shell, "closed")
    assert eventually(lambda: not Path(f"/proc/{process}").exists(), 10)


def the_portals_pages_have_broken_no_policy(person: Person) -> None:
    assert not person.complaints, person.complaints


STEPS: list[Callable[[Person], None]] = [
    xterm_is_the_pinned_release,
    a_node_has_joined_through_the_port,
    a_login_leads_to_the_app_and_its_websocket,
    the_app_can_neither_frame_the_portal_nor_use_its_cookie,
    a_refusal_says_what_is_missing,
    the_selector_narrows_the_nodes,
    a_terminal_runs_a_command_and_resizes,
    a_reload_finds_the_same_shell,
    a_flood_can_be_interrupted_and_a_long_paste_arrives_whole,
    ssh_and_scp_go_through_connect,
    curl_uses_the_portal_as_a_proxy_and_directly,
    a_logout_closes_the_terminal_and_the_websocket,
    the_portals_pages_have_broken_no_policy,
]


def take_steps(person: Person) -> bool:
    person.shell.on("console", lambda line: person.complaints.append(line.text) if line.type == "error" else None)
    person.shell.on("pageerror", lambda error: person.complaints.append(error.message))
    for passed, step in enumerate(STEPS):
        name = step.__name__.replace("_", " ")
        try:
            step(person)
        except (AssertionError, Error) as failure:
            person.look(person.shell, "failure")
            print(f"FAIL  {name}: {failure!r}\n{person.site.portal.process.log()[-2000:]}\n{passed} passed, 1 failed")
            return False
        print(f"ok    {name}", flush=True)
    print(f"{len(STEPS)} passed, 0 failed")
    return True


def main() -> bool:
    parser = argparse.ArgumentParser(prog="tests/portal/run", description=__doc__)
    parser.add_argument("--binary", type=host.executable, help="our proxy-sidecar (default: cargo build --release)")
    parser.add_argument("--screenshots", type=Path, metavar="FOLDER", help="keep a picture of each page there")
    parser.add_argument("--modules", type=Path, required=True, help=argparse.SUPPRESS)
    args = parser.parse_args()
    binary = args.binary or host.build_sidecar()
    chromium = host.tool("chromium", "apt-get install chromium")
    only_loopback = "--host-resolver-rules=MAP *localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    expect.set_options(timeout=PATIENCE_MS)
    with Lab() as lab, sync_playwright() as driver:
        site = Site(lab, binary, args.modules)
        browser = driver.chromium.launch(executable_path=chromium, args=["--no-proxy-server", only_loopback])
        context = browser.new_context(ignore_https_errors=True, viewport={"width": 900, "height": 500})
        return take_steps(Person(site, context, args.modules, args.screenshots, context.new_page(), context.new_page()))


host.run_main(main)
