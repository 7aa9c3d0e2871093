"""The two binaries: the release, from this repository's history, and the checkout."""

import json
import subprocess
from dataclasses import dataclass
from pathlib import Path

from rig.host import ROOT, RigError, cargo, note, tool

RELEASE = "1f8355f"


@dataclass(frozen=True)
class Build:
    binary: Path
    is_new: bool

    def __str__(self) -> str:
        return "new" if self.is_new else "old"


def build_checkout() -> Path:
    return _build(ROOT, _target_folder())


def build_release() -> Path:
    """Builds it once, and keeps it under Cargo's target folder."""
    folder = _target_folder() / f"released-{RELEASE}"
    kept = folder / "proxy-sidecar"
    if not kept.exists():
        note(f"building {RELEASE} in {folder}")
        _export(folder / "source")
        _build(folder / "source", folder / "target").rename(kept)
    return kept


def _export(folder: Path) -> None:
    git = [str(tool("git", "apt-get install git")), "archive", RELEASE]
    archive = subprocess.run(git, cwd=ROOT, stdout=subprocess.PIPE, check=False)
    if archive.returncode:
        raise RigError(f"commit {RELEASE} is not in this clone: run git fetch --unshallow, or use --released")
    folder.mkdir(parents=True, exist_ok=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)


def _target_folder() -> Path:
    return Path(json.loads(cargo("metadata", "--no-deps", "--format-version=1"))["target_directory"])


def _build(source: Path, target: Path) -> Path:
    cargo("build", "--locked", "--bin=proxy-sidecar", "--manifest-path", source / "Cargo.toml", "--target-dir", target)
    return target / "debug" / "proxy-sidecar"
