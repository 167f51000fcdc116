"""Compiled engines on disk. Whatever goes wrong here costs a compilation, and no more.

An entry is machine code in a pickle, so it is read only from where nobody else may write.
"""

import hashlib
import os
import pickle
import platform
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

MOST_BYTES = 2**28
SUFFIX = ".engine"
_PACKAGE = Path(__file__).parent.parent
# Read on import, since an upgrade may replace the files under a running process.
_SOURCE = [hashlib.sha256(path.read_bytes()).digest() for path in sorted(_PACKAGE.rglob("*.py"))]


def folder() -> Path | None:
    """None if engines are not to be kept, or if the source or a file's owner cannot be told."""
    chosen = os.environ.get("JAXQN_CACHE_DIR")
    if chosen == "" or not _SOURCE or not hasattr(os, "getuid"):
        return None
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    if os.path.isabs(base := os.environ.get("XDG_CACHE_HOME", "")):
        usual = base
    path = os.path.expanduser(chosen or f"{usual}/jaxqn")
    return None if path.startswith("~") else Path(path)


def key_of(description: str) -> str:
    """A name that covers all that could make the code differ, or be unsafe to run here."""
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    flags = sorted(pair for pair in os.environ.items() if pair[0].startswith("XLA_"))
    whole = description, _SOURCE, versions, sorted(jax.config.values.items()), flags, _processor()
    return hashlib.sha256(repr(whole).encode()).hexdigest()[:40]


def load(key: str) -> Any:
    """The stored value, or None."""
    with suppress(Exception), _private_folder() as inside:
        # Without blocking, in case the name is a pipe's.
        flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
        with open(os.open(key + SUFFIX, flags, dir_fd=inside), "rb") as file:
            _require_private(file.fileno())
            digest, content = file.read(32), file.read()
            with suppress(OSError):
                os.utime(file.fileno())  # the least recently used goes first
        if digest == _digest(key, content):
            return pickle.loads(content)
    return None


def save(key: str, value: Any) -> None:
    draft = f"{uuid.uuid4().hex}.part{SUFFIX}"
    with suppress(Exception), _private_folder() as inside:
        content = pickle.dumps(value)
        try:
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
            with open(os.open(draft, flags, 0o600, dir_fd=inside), "wb") as file:
                file.write(_digest(key, content) + content)
            os.replace(draft, key + SUFFIX, src_dir_fd=inside, dst_dir_fd=inside)
        finally:
            with suppress(FileNotFoundError):
                os.unlink(draft, dir_fd=inside)
        _trim(inside)


@contextmanager
def _private_folder() -> Iterator[int]:
    """A descriptor, so that the folder cannot be swapped once it is checked."""
    if (path := folder()) is None:
        raise FileNotFoundError
    path.mkdir(0o700, parents=True, exist_ok=True)
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        _require_private(descriptor)
        yield descriptor
    finally:
        os.close(descriptor)


def _require_private(descriptor: int) -> None:
    status = os.fstat(descriptor)
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError


def _trim(inside: int) -> None:
    entries = [(e.stat(), e.name) for e in os.scandir(inside) if e.name.endswith(SUFFIX)]
    kept = 0
    for status, name in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        if (kept := kept + status.st_size) > MOST_BYTES:
            os.unlink(name, dir_fd=inside)


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


@cache
def _processor() -> list[str]:
    """Its features, or where those cannot be read, the name of this machine."""
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        if features := [a for a in first if a.startswith(("flags", "Features", "model", "CPU p"))]:
            return [platform.machine(), *features]
    return list(platform.uname())
