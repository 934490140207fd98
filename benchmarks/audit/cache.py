"""Caches the intervals under build/, in a directory named after the hash of the code that computed them."""

import hashlib
import json
from pathlib import Path

import stratci_sdk
from benchmarks.audit.intervals import AuditResult


def hash_plugins(plugins=Path(stratci_sdk.__file__).parents[1]):
    """Return a hash of the sources in `plugins`, by default the directory that is imported."""
    digest = hashlib.sha256()
    for path in sorted(plugins.glob("stratci_*/**/*.py")):
        digest.update(path.relative_to(plugins).as_posix().encode() + hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()[:12]


def load_results(path):
    """Return the results by trial that are saved at `path`, and the CPU seconds that they took."""
    if not path.exists():
        return {}, 0.0
    saved = json.loads(path.read_text(encoding="utf-8"))
    results = {
        tuple(map(tuple, trial)): AuditResult(tuple(first), last and tuple(last), *flags)
        for trial, (first, last, *flags) in saved["results"]
    }
    return results, saved["seconds"]


def save_results(path, results, seconds):
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps({"seconds": seconds, "results": list(results.items())}), encoding="utf-8")
    partial.replace(path)
