"""Write a file so that a crash or a full disk leaves the old one, and so that its writers take turns.

While NAME is being changed, `.NAME.lock` and the folder `.NAME.part` lie beside it. The system releases the lock of a
process that dies, and the next writer removes both.
"""

import errno
import logging
import os
import secrets
import shutil
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

_NAME_BYTES = 120  # of NAME, to stay within any file system's limit; longer names that start alike share a lock
_held: set[tuple[int, int, Path]] = set()  # process, thread and lock


def check_destination(path: Path) -> None:
    """Fail now, and not after the work whose result goes there."""
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, "this is a folder; name a file in it", str(path))
    folder = _target(path).parent
    if is_stream(path):
        return
    if not folder.is_dir():
        raise FileNotFoundError(errno.ENOENT, "its folder does not exist", str(path))
    if not os.access(folder, os.W_OK | os.X_OK):
        raise PermissionError(errno.EACCES, "its folder is read-only; use a file in another folder", str(path))


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Whether it is a device or a pipe, such as /dev/stdout, which is written to and never replaced."""
    return Path(path).exists() and not (Path(path).is_file() or Path(path).is_dir())


@contextmanager
def locked(path: str | os.PathLike[str]) -> Iterator[None]:
    """Keeps other writers of `path` waiting, as around a read, a change and a write. Readers never wait.

    A thread that holds the lock may take it again.
    """
    check_destination(Path(path))
    lock, scratch = _beside(path, "lock"), _beside(path, "part")
    holder = (os.getpid(), threading.get_ident(), lock)
    if holder in _held or is_stream(path):
        yield
        return
    with ExitStack() as undo:
        with _naming(path, lock):
            undo.callback(_acquire(lock, path).release)
        # Removed while it is held: a waiter that gets the lock of a removed file notices, and tries again.
        undo.callback(_remove, lock)
        undo.callback(shutil.rmtree, scratch, ignore_errors=True)
        undo.callback(_held.discard, holder)
        _held.add(holder)
        shutil.rmtree(scratch, ignore_errors=True)
        yield


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a temporary path of the same name, which takes the place of `path` if the block succeeds."""
    if is_stream(path):
        yield Path(path)
        return
    target, scratch = _target(path), _beside(path, "part")
    # A folder of its own also catches the temporary files of the library that does the writing.
    temporary = scratch / secrets.token_hex(4) / target.name
    with locked(path), _naming(path, scratch):
        temporary.parent.mkdir(parents=True)
        with suppress(OSError):  # so that whoever shares the folder can clear up after a crash
            for folder in (scratch, temporary.parent):
                shutil.copymode(target.parent, folder)
        temporary.touch()
        mode = (target if target.exists() else temporary).stat().st_mode
        yield temporary
        with temporary.open("rb+") as written:
            temporary.chmod(mode)
            os.fsync(written.fileno())
        temporary.replace(target)
        _flush_folder(target.parent)


def _target(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.realpath(path))


def _beside(path: str | os.PathLike[str], suffix: str) -> Path:
    target = _target(path)
    return target.parent / f".{os.fsencode(target.name)[:_NAME_BYTES].decode(errors='ignore')}.{suffix}"


def _acquire(file: Path, path: str | os.PathLike[str]) -> filelock.BaseFileLock:
    lock = filelock.FileLock(file, mode=0o666, thread_local=False)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        logging.getLogger(__name__).warning("Waiting for another program to finish changing %s.", path)
        lock.acquire()
    return lock


def _remove(lock: Path) -> None:
    with suppress(OSError):  # Windows removes no open file
        lock.unlink()


def _flush_folder(folder: Path) -> None:
    """Makes the renaming outlast a power cut, on the systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def _naming(path: str | os.PathLike[str], hidden: Path) -> Iterator[None]:
    """Errors about a hidden file name the user's instead."""
    try:
        yield
    except OSError as error:
        if error.errno and (error.filename is None or str(error.filename).startswith(str(hidden))):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
