"""Whatever is wrong with the folder of engines costs at most a compilation."""

import errno
import os
from unittest import mock

import jax
import pytest
from helpers import output_of, start_python

from jaxqn.schedules import store

SOLVE = """
import jax, jaxqn
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
result = jaxqn.minimize(lambda x: (x - 3) ** 2, 0.0, method="cg")
print(f"{result.x:.3f}", sum(event.endswith("backend_compile_duration") for event in compiled))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXQN_CACHE_DIR", str(tmp_path / "engines"))
    return tmp_path / "engines"


def test_a_later_process_compiles_only_the_objective(folder):
    assert output_of(start_python("-c", SOLVE)) == "3.000 2\n"
    assert output_of(start_python("-c", SOLVE)) == "3.000 1\n"
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-100] + bytes(100))
    assert output_of(start_python("-c", SOLVE)) == "3.000 2\n"


def test_eight_processes_at_once(folder):
    script = """
from jaxqn.schedules import store
for _ in range(40):
    store.save("shared", bytes(100_000))
    assert store.load("shared") == bytes(100_000)
"""
    for process in [start_python("-c", script) for _ in range(8)]:
        output_of(process)
    assert [entry.name for entry in folder.iterdir()] == ["shared.engine"]


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:40], lambda data: data[:-2] + b"!."]
)
def test_a_damaged_or_half_written_file(folder, damage):
    store.save("a", "an engine")
    assert store.load("a") == "an engine"
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert store.load("a") is None


def test_a_file_that_was_made_for_another_key(folder):
    store.save("a", "an engine")
    (folder / "a.engine").rename(folder / "b.engine")
    assert store.load("b") is None


def test_only_what_nobody_else_may_write_is_loaded(folder):
    store.save("a", "an engine")
    with mock.patch("os.getuid", return_value=os.getuid() + 1):
        assert store.load("a") is None
    for path in folder, folder / "a.engine":
        path.chmod(0o770)
        assert store.load("a") is None
        path.chmod(0o700)
    assert store.load("a") == "an engine"


@pytest.mark.parametrize(("call", "code"), [("replace", errno.ENOSPC), ("open", errno.EROFS)])
def test_a_full_or_read_only_disk(folder, call, code):
    with mock.patch.object(os, call, side_effect=OSError(code, os.strerror(code))):
        store.save("a", "an engine")
    assert list(folder.iterdir()) == []
    assert store.load("a") is None


def test_the_least_recently_used_engine_goes_first(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 2500)
    for age, key in enumerate("ab"):
        store.save(key, bytes(1000))
        os.utime(folder / f"{key}.engine", (age, age))
    (folder / "notes.txt").write_bytes(bytes(5000))
    store.load("a")
    store.save("c", bytes(1000))
    assert {entry.name for entry in folder.iterdir()} == {"a.engine", "c.engine", "notes.txt"}


def test_the_key_covers_settings_and_processor(monkeypatch):
    keys = [store.key_of("a"), store.key_of("b")]
    with jax.default_matmul_precision("highest"):
        keys.append(store.key_of("a"))
    for change in (
        mock.patch.object(store, "_processor", return_value=["another"]),
        mock.patch.object(store, "_SOURCE", [b"another"]),
        mock.patch.object(jax, "__version__", "99"),
        mock.patch.dict(os.environ, XLA_FLAGS="--another"),
    ):
        with change:
            keys.append(store.key_of("a"))
    assert len(set(keys)) == len(keys)


def test_an_empty_value_turns_it_off(monkeypatch):
    monkeypatch.setenv("JAXQN_CACHE_DIR", "")
    store.save("a", "an engine")
    assert store.folder() is store.load("a") is None
