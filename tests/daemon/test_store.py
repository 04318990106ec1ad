import asyncio
import logging
import sqlite3
import subprocess
import sys
import threading
from contextlib import asynccontextmanager, closing

import pytest

from hhhd.errors import HhhdError, InputError
from hhhd.export import store as store_module
from hhhd.export.documents import Documents
from hhhd.export.statefile import FILE_NAME, VERSION, StateFile
from hhhd.export.store import Store
from tests.support.alerts import unpack_state
from tests.support.daemon import small_disk
from tests.support.needs import PROJECT, needs_root


@asynccontextmanager
async def opened(directory):
    store = Store(directory)
    store.open()
    try:
        yield store
    finally:
        await store.close()


def saved(directory, section):
    async def read():
        async with opened(directory) as store:
            return store.load(section)

    return asyncio.run(read())


def save(directory, section, records):
    async def write():
        async with opened(directory) as store:
            for key, text in records.items():
                store.put(section, key, text)

    asyncio.run(write())


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


def test_without_a_directory_it_lives_in_memory():
    store = Store()
    store.put("a", "2", "two")
    store.put("a", "1", "one")
    store.put("b", "1", "other")
    store.delete("b", "1")
    store.delete("b", "never there")
    assert list(store.load("a").items()) == [("1", "one"), ("2", "two")]
    assert store.load("b") == {}
    assert not store.durable


def test_changes_survive_closing(tmp_path):
    save(tmp_path / "new", "a", {"kept": "old", "gone": "x"})

    async def change():
        async with opened(tmp_path / "new") as store:
            store.put("a", "kept", "né")
            store.delete("a", "gone")

    asyncio.run(change())
    assert saved(tmp_path / "new", "a") == {"kept": "né"}


WRITER = """
import asyncio, itertools, pathlib, sys
from hhhd.export import store as module
module.LONGEST_WAIT_SECONDS = 60
async def main():
    store = module.Store(pathlib.Path(sys.argv[1]))
    store.open()
    for n in range(100_000):
        store.put("events", "latest", str(n))
        store.put("active", "latest", str(n))
        await store.flushed()
        print(n, flush=True)
asyncio.run(main())
"""


def test_kill_9_keeps_what_was_flushed_and_never_half_of_a_turn(tmp_path):
    command = [sys.executable, "-c", WRITER, tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=PROJECT) as writer:
        for _ in range(20):
            writer.stdout.readline()
        writer.kill()
        flushed = int([19, *writer.stdout.read().split()][-1])
    assert saved(tmp_path, "events") == saved(tmp_path, "active")
    assert int(saved(tmp_path, "events")["latest"]) >= flushed


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"not a database, but long enough to hold a header " * 9,
        lambda data: data[: len(data) // 2],
        lambda data: data[:4096] + b"\xff" * (len(data) - 4096),
    ],
    ids=["foreign", "cut short", "overwritten"],
)
def test_a_corrupt_file_is_set_aside(tmp_path, caplog, damage):
    save(tmp_path, "a", {str(n): "x" * 100 for n in range(500)})
    damaged = damage((tmp_path / FILE_NAME).read_bytes())
    (tmp_path / FILE_NAME).write_bytes(damaged)

    save(tmp_path, "a", {"new": "start"})

    assert saved(tmp_path, "a") == {"new": "start"}
    assert (tmp_path / f"{FILE_NAME}.corrupt").read_bytes() == damaged
    assert [(r.levelno, "set aside" in r.message) for r in caplog.records] == [
        (logging.WARNING, True)
    ]


def test_a_newer_version_is_refused_untouched(tmp_path):
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as newer:
        newer.executescript(f"CREATE TABLE other (x); PRAGMA user_version = {VERSION + 1};")
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match="newer hhhd"):
        Store(tmp_path).open()
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_two_cannot_share_a_directory(tmp_path):
    async def share():
        async with opened(tmp_path):
            with pytest.raises(HhhdError, match="another hhhd"):
                Store(tmp_path).open()

    asyncio.run(share())
    assert saved(tmp_path, "a") == {}


def test_a_file_in_place_of_the_directory_is_named(tmp_path):
    (tmp_path / "state").touch()
    with pytest.raises(HhhdError, match=r"cannot keep state in .*state .*--state-dir"):
        Store(tmp_path / "state").open()


@needs_root
@pytest.mark.parametrize("full_from_the_start", [False, True])
def test_a_full_disk_is_waited_out(tmp_path, monkeypatch, full_from_the_start):
    monkeypatch.setattr(store_module, "RETRY_SECONDS", 0.02)

    async def write(disk):
        if full_from_the_start:
            disk.fill()
        async with opened(disk.path) as store:
            store.put("a", "gone", "x")
            await store.flushed()
            disk.fill()
            store.put("a", "big", "x" * 50_000)
            await until(lambda: not store.health().ok)
            store.delete("a", "gone")
            store.put("a", "meanwhile", "y")
            await store.flushed()
            assert "cannot write" in store.health().detail
            disk.free()
            await until(lambda: store.health().ok)
            store.put("a", "after", "z")

    with small_disk(tmp_path) as disk:
        asyncio.run(write(disk))
        assert set(saved(disk.path, "a")) == {"big", "meanwhile", "after"}


def test_a_disk_that_fails_at_the_last_commit_does_not_hold_up_the_stop(tmp_path, monkeypatch):
    def fail(*_):
        raise HhhdError("the disk is full")

    async def stop():
        store = Store(tmp_path)
        store.open()
        store.put("a", "key", "text")
        await asyncio.wait_for(store.close(), 10)

    monkeypatch.setattr(StateFile, "write", fail)
    asyncio.run(stop())


def test_a_stuck_disk_holds_an_event_back_only_briefly(tmp_path, monkeypatch):
    moving, write = threading.Event(), StateFile.write
    monkeypatch.setattr(StateFile, "write", lambda *args: moving.wait(60) and write(*args))

    async def flush():
        async with opened(tmp_path) as store:
            store.put("a", "key", "text")
            await asyncio.wait_for(store.flushed(), 30)
            moving.set()

    asyncio.run(flush())
    assert saved(tmp_path, "a") == {"key": "text"}


@needs_root
def test_what_was_saved_can_be_read_on_a_full_disk(tmp_path):
    with small_disk(tmp_path) as disk:
        save(disk.path, "a", {"key": "text"})
        disk.fill()
        assert saved(disk.path, "a") == {"key": "text"}


def test_a_file_of_version_1_is_migrated_whole_by_its_first_write(tmp_path):
    def read():
        with closing(sqlite3.connect(tmp_path / FILE_NAME)) as state:
            [[version]] = state.execute("PRAGMA user_version")
            return version, set(state.execute("SELECT * FROM records"))

    unpack_state(tmp_path)
    _, records = read()
    assert saved(tmp_path, "alerts")
    assert read() == (1, records)
    save(tmp_path, "a", {"key": "text"})
    assert read() == (VERSION, records | {("a", "key", "text")})


def test_damaged_documents_are_dropped_and_newer_ones_are_left_alone(caplog):
    store = Store()
    Documents(store, "rates", 3).put("new", "unheard of")
    store.put("rates@2", "damaged", "{")
    rates = Documents(store, "rates", 2)
    rates.put("blob", b"\0\xff")
    rates.put("plain", {"prefix": "::/0"})
    assert rates.load() == rates.load() == {"blob": b"\0\xff", "plain": {"prefix": "::/0"}}
    assert store.load("rates@3") == {"new": '"unheard of"'}
    assert caplog.text.count("the saved rates@2 damaged cannot be read") == 1


def test_a_replica_follows_every_change_and_can_take_the_place_of_a_store(tmp_path):
    class StuckReplica:
        def __init__(self, records):
            self.records = records

        def changed(self, section, key, text):
            self.records[section, key] = text

        async def flushed(self):
            await asyncio.Event().wait()

    async def take_over():
        leader = Store()
        leader.put("a", "before", "1")
        leader.put("a", "gone", "2")
        leader.replica = copy = StuckReplica(leader.records())
        leader.put("a", "after", "3")
        leader.delete("a", "gone")
        await asyncio.wait_for(leader.flushed(), 30)
        async with opened(tmp_path) as standby:
            standby.replace({place: text for place, text in copy.records.items() if text})

    save(tmp_path, "a", {"stale": "0"})
    asyncio.run(take_over())
    assert saved(tmp_path, "a") == {"before": "1", "after": "3"}
