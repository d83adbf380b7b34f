"""Reading text however it was saved, and writing files whole or not at all."""

import codecs
import contextlib
import os
import shutil
import unicodedata
import uuid
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from dpsolve.support.errors import InvalidModel

PathLike = str | os.PathLike[str]
_folder = ContextVar("folder", default=Path())
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextlib.contextmanager
def relative_to(folder: Path) -> Iterator[None]:
    """Within this block, paths in parameters start from `folder`."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def located(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InvalidModel(f"A file must be given by its path, not as {path!r}.")
    found = _folder.get() / Path(path).expanduser()
    # A problem file written on Windows may use backslashes.
    return found if found.exists() else Path(str(found).replace("\\", "/"))


def read_bytes(path: PathLike) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InvalidModel(f"Cannot read {path}: {error.strerror}.") from None


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def decode(data: bytes, path: PathLike) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or, with a warning, the Western Windows code page."""
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="backslashreplace")
        warnings.warn(
            f"{path} is not Unicode, so it was read as Windows-1252. "
            "If names look wrong, save it as UTF-8.",
            stacklevel=2,
        )
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InvalidModel(f"{path} is not a text file.")
    for ending in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(ending, "\n")
    return unicodedata.normalize("NFC", text)


def check_writable(path: PathLike) -> None:
    """Fail now, not after a long computation whose result would be lost."""
    folder = Path(path).parent
    if Path(path).is_dir():
        raise InvalidModel(f"Cannot write {path}: it is a folder.")
    if not folder.is_dir():
        raise InvalidModel(f"Cannot write {path}: the folder {folder} does not exist.")
    if not os.access(folder, os.W_OK):
        raise InvalidModel(f"Cannot write {path}: the folder {folder} is read-only.")


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A stream whose bytes take the place of `path` only once they are all on disk."""
    check_writable(path)
    target = Path(path).resolve()
    draft = target.with_name(f".dpsolve-{uuid.uuid4().hex}.part")
    try:
        with open(draft, "wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise InvalidModel(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode())
