"""Loads a gateway's page in headless Chromium, with thousands of nodes of which one writes markup about itself."""

import argparse
import json
import sqlite3
import subprocess
from contextlib import closing
from html import escape
from pathlib import Path
from urllib.parse import urlencode

from rig import host
from rig.process import Lab, address, free_port
from rig.sidecar import CONFIG_FILE, Config, Sidecar

NODES = 2000
MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"


def start_fleet(lab: Lab, binary: Path) -> Sidecar:
    """One node runs. The others are copies of its record, and so are offline."""
    section = {"enabled": True, "listen": address(free_port()), "enrollment": {"state_dir": "state"}}
    gateway = Sidecar(lab, "gateway", binary, {"embedded_gateway": section})
    process = gateway.process
    issue = [str(binary), "token", "sv::app::live", "--tag", f"note={MARKUP}", "--config", CONFIG_FILE]
    token = subprocess.run(issue, cwd=process.folder, capture_output=True, text=True, check=True).stdout
    node: Config = {"gateway": {"enrollment": {"state_dir": "state", "token": token, "labels": {MARKUP: MARKUP}}}}
    Sidecar(lab, "node", binary, node)
    process.kill()
    with closing(sqlite3.connect(process.folder / "state/gateway.db")) as store, store:
        (record,) = store.execute("SELECT record FROM nodes").fetchone()
        for number in range(1, NODES):
            store.execute("INSERT INTO nodes VALUES (?, ?)", (f"sv::web::{number}", record))
            store.execute("INSERT INTO tags VALUES (?, ?)", (f"sv::web::{number}", json.dumps({"n": str(number)})))
    process.start()
    process.wait_until(lambda: gateway.is_ready() and gateway.metric("nodes", "online") == 1, "see its node again")
    return gateway


def rendered(chromium: Path, lab: Lab, gateway: Sidecar, selector: str) -> str:
    """What the page has drawn, without its own script."""
    options = ["--headless", "--no-sandbox", "--disable-background-networking", "--no-proxy-server"]
    options += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", f"--user-data-dir={lab.folder}/browser"]
    url = f"http://{address(gateway.admin_port)}/?{urlencode({'on': selector})}"
    argv = [str(chromium), *options, "--virtual-time-budget=1500", "--dump-dom", url]
    page = subprocess.run(argv, capture_output=True, text=True, timeout=120, check=True).stdout
    return page.split("<script>")[0]


def main() -> bool:
    parser = argparse.ArgumentParser(prog="tests/page/run", description=__doc__)
    parser.add_argument("--binary", type=host.executable, help="our proxy-sidecar (default: cargo build --release)")
    binary = parser.parse_args().binary or host.build_sidecar()
    chromium = host.tool("chromium", "apt-get install chromium")
    text = escape(MARKUP)
    cases = {
        "": ["2,000 nodes, 100 shown", "1 online", "1,999 offline", '<td class="topic">sv::web::1</td>'],
        "n=199?": ["10 selected", "sv::web::1999"],
        "sv::app::*": ["1 selected", f"note={text}", f"{text}={text}"],
        "os=linux": ["0 selected", "write node.os=linux"],
        MARKUP: [f'the selector "{text}" is not valid', "2,000 nodes, 100 shown"],
    }
    failed = 0
    with Lab() as lab:
        gateway = start_fleet(lab, binary)
        for selector, parts in cases.items():
            page = rendered(chromium, lab, gateway, selector)
            faults = [f"it lacks {part!r}" for part in parts if part not in page]
            faults += ["text has become markup"] if "<img" in page else []
            print(f"{'FAIL' if faults else 'ok  '}  on={selector} {'; '.join(faults)}", flush=True)
            failed += bool(faults)
    print(f"{len(cases) - failed} passed, {failed} failed")
    return not failed


host.run_main(main)
