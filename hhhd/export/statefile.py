"""The SQLite file behind the store. Every call here may wait for the disk."""

import fcntl
import logging
import os
import sqlite3
from collections.abc import Mapping
from contextlib import closing, suppress
from pathlib import Path

from hhhd.errors import HhhdError, InputError

VERSION = 3
"""It covers the table, and the text in every section whose name has no version of its own.

Every record of version 1 is also one of version 2. Version 3 keeps undelivered events and the
history in one journal, to which hhhd/daemon/upgrade.py moves them. A file takes the new number
with its first write.
"""
FILE_NAME = "state.sqlite3"

_SCHEMA = f"""
BEGIN;
CREATE TABLE records (
    section TEXT NOT NULL,
    key TEXT NOT NULL,
    value TEXT NOT NULL,
    PRIMARY KEY (section, key)
);
PRAGMA user_version = {VERSION};
COMMIT;
"""
# Under an exclusive lock the log needs no mapped index file, which a full disk could not back.
_SETUP = "PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = FULL; PRAGMA cache_size = -512;"
_START_LOG = "PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = 4194304;"
_DISK_TROUBLE = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)
_NO_ACCESS = (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_PERM)
_IN_USE = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED)

log = logging.getLogger(__name__)


class StateFile:
    def __init__(self, directory: Path) -> None:
        self.path = directory.absolute() / FILE_NAME
        self._lock: int | None = None
        self._connection: sqlite3.Connection | None = None

    def open(self) -> list[tuple[str, str, str]]:
        """Take the directory, and give every section, key and value in it."""
        self._take_directory()
        try:
            return self._read()
        except HhhdError:
            self.close()
            raise

    def write(self, changes: Mapping[tuple[str, str], str | None], replace_all: bool) -> None:
        """Commit the changes, where None deletes a key. After an `HhhdError` none was written."""
        kept = [(*place, text) for place, text in changes.items() if text is not None]
        gone = [place for place, text in changes.items() if text is None]
        try:
            with self._connect() as connection:
                if replace_all:
                    connection.execute("DELETE FROM records")
                connection.executemany("DELETE FROM records WHERE section = ? AND key = ?", gone)
                connection.executemany("REPLACE INTO records VALUES (?, ?, ?)", kept)
                if self._version(connection) < VERSION:
                    connection.execute(f"PRAGMA user_version = {VERSION}")
        except sqlite3.Error as error:
            self._disconnect()
            if _is_damage(error):
                with suppress(HhhdError):
                    self._set_aside(error)
            raise HhhdError(f"cannot write {self.path}: {error}") from None

    def close(self) -> None:
        self._disconnect()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _take_directory(self) -> None:
        directory = self.path.parent
        try:
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise HhhdError(
                f"another hhhd keeps its state in {directory}: stop it, or use another --state-dir"
            ) from None
        except OSError as error:
            self.close()
            raise self._unusable(error.strerror) from None
        if not all(os.access(p, os.W_OK) for p in (directory, self.path) if p.exists()):
            self.close()
            raise self._unusable("it cannot be written")

    def _read(self) -> list[tuple[str, str, str]]:
        try:
            if self.path.is_file():
                # An ordinary connection may recover or checkpoint the file that it only reads.
                uri = f"{self.path.as_uri()}?immutable=1"
                with suppress(sqlite3.Error), closing(sqlite3.connect(uri, uri=True)) as untouched:
                    self._version(untouched)
            connection = self._connect()
            if connection.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
                raise sqlite3.DatabaseError("its pages are inconsistent")
            return connection.execute("SELECT section, key, value FROM records").fetchall()
        except sqlite3.Error as error:
            self._disconnect()
            if _is_damage(error):
                self._set_aside(error)
            elif _code(error) in _DISK_TROUBLE:
                log.warning("cannot open %s: %s; starting with no state", self.path, error)
            else:
                raise self._unusable(str(error)) from None
            return []

    def _connect(self) -> sqlite3.Connection:
        if self._connection is None:
            self._connection = sqlite3.connect(self.path, timeout=0, check_same_thread=False)
            self._connection.executescript(_SETUP)
            if self._version(self._connection) == 0:
                self._connection.executescript(_SCHEMA)
            self._connection.executescript(_START_LOG)
        return self._connection

    def _version(self, connection: sqlite3.Connection) -> int:
        version: int = connection.execute("PRAGMA user_version").fetchone()[0]
        if version > VERSION:
            raise InputError(
                f"{self.path} is from a newer hhhd (format {version}, and this one reads "
                f"{VERSION}): upgrade hhhd, or use another --state-dir"
            )
        return version

    def _disconnect(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def _set_aside(self, cause: sqlite3.Error) -> None:
        aside = f"{self.path}.corrupt"
        try:
            for suffix in ("-wal", "-journal", ""):
                with suppress(FileNotFoundError):
                    os.replace(f"{self.path}{suffix}", f"{aside}{suffix}")
        except OSError as error:
            raise self._unusable(error.strerror) from None
        log.warning("%s is corrupt (%s), so it is set aside as %s", self.path, cause, aside)

    def _unusable(self, cause: str | None) -> HhhdError:
        return HhhdError(
            f"cannot keep state in {self.path.parent} ({cause}): "
            "give --state-dir a directory that this user can write"
        )


def _code(error: sqlite3.Error) -> int:
    """The primary result code, which is the low byte of the extended one."""
    return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF


def _is_damage(error: sqlite3.Error) -> bool:
    return _code(error) not in (*_DISK_TROUBLE, *_NO_ACCESS, *_IN_USE)
