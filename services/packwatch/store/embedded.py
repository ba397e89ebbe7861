"""The embedded store: a real server, persistent in the data folder, on a private socket."""

import asyncio
import contextlib
import ctypes
import fcntl
import hashlib
import logging
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import AsyncIterator
from functools import partial
from pathlib import Path
from typing import IO
from urllib.parse import quote

from redis.asyncio import Redis
from redis.exceptions import RedisError

from packwatch.store import embedded_files
from packwatch.telemetry.errors import BadInput

log = logging.getLogger(__name__)

_MAX_SOCKET_PATH = 100
_PR_SET_PDEATHSIG = 1


@contextlib.asynccontextmanager
async def embedded_server(data_dir: Path) -> AsyncIterator[str]:
    """Yield the URL of the server for `data_dir`, starting it unless another process has.

    If that process ends first, this one starts the server in its place.
    """
    folder = embedded_files.store_folder(data_dir)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = (folder / "lock").open("w")
    except OSError as error:
        raise BadInput(embedded_files.explain(folder, error)) from None
    with lock:
        server = _Server(folder, _socket_path(folder))
        try:
            if _holds(lock):
                await server.start()
            watch = asyncio.create_task(server.keep_running(lock))
            try:
                yield server.url
            finally:
                watch.cancel()
        finally:
            await server.stop()


def _holds(lock: IO[str]) -> bool:
    """Take the lock if it is free. Only its holder may run the server."""
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _socket_path(folder: Path) -> Path:
    if len(os.fsencode(folder / "socket")) <= _MAX_SOCKET_PATH:
        return folder / "socket"
    name = hashlib.sha256(os.fsencode(folder)).hexdigest()[:16]
    short = Path(tempfile.gettempdir()) / f"packwatch-{name}"
    short.mkdir(mode=0o700, exist_ok=True)
    status = short.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise BadInput(f"{short} is not private to this user; remove it or shorten data_dir")
    return short / "socket"


class _Server:
    def __init__(self, folder: Path, socket: Path) -> None:
        self._folder, self._socket = folder, socket
        self.url = f"unix://{quote(str(socket))}"
        self._process: subprocess.Popen[bytes] | None = None

    async def start(self) -> None:
        """Return once the data is loaded. Raises `BadInput`."""
        folder = self._folder
        await self._end_orphan()
        try:
            program = embedded_files.server_program(folder)
            mend = partial(asyncio.to_thread, embedded_files.mend, folder, program)
            if embedded_files.ends_torn(folder):
                await mend()
            if await self._run(program):
                return
            embedded_files.check_room(folder)
            if await mend() and await self._run(program):
                return
        except embedded_files.DiskFull as error:
            raise BadInput(str(error)) from None
        except OSError as error:
            raise BadInput(embedded_files.explain(folder, error)) from None
        raise BadInput(f"the embedded store did not start; see {folder}/server.log")

    async def _run(self, program: str) -> bool:
        prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
        options = {
            "port": "0",
            "unixsocket": str(self._socket),
            "unixsocketperm": "700",
            "dir": str(self._folder),
            "appendonly": "yes",
            "appendfsync": "always",  # HTTP frames are acknowledged as stored
            "save": "",
            "loglevel": "warning",
        }
        with (self._folder / "server.log").open("ab") as output:
            self._process = subprocess.Popen(
                [program]
                + [word for key, value in options.items() for word in (f"--{key}", value)],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,  # Ctrl-C must not end it before the service has drained
                preexec_fn=(lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)) if prctl else None,
            )
        while not await self._answers():
            if self._process.poll() is not None:
                return False
            await asyncio.sleep(0.02)
        return True

    async def keep_running(self, lock: IO[str]) -> None:
        while True:
            await asyncio.sleep(1)
            if _holds(lock) and (self._process is None or self._process.poll() is not None):
                log.error("the embedded store ended; starting it again")
                try:
                    await self.start()
                except BadInput as error:
                    log.error("%s", error)

    async def stop(self) -> None:
        if self._process is not None:
            self._process.terminate()
            await asyncio.to_thread(self._process.wait)

    async def _answers(self) -> bool:
        try:
            async with Redis.from_url(self.url) as client:
                await client.dbsize()
        except (RedisError, OSError):
            return False
        return True

    async def _end_orphan(self) -> None:
        """Two servers must never share the files, and a killed service may have left one."""
        with contextlib.suppress(RedisError, OSError):
            async with Redis.from_url(self.url) as client:
                await client.shutdown()
