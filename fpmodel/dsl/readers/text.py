"""Bytes from a file, and text from bytes, however an editor or a spreadsheet saved them."""

import codecs
import re
import unicodedata
import zipfile
from collections.abc import Iterator
from pathlib import Path

from ...errors import ModelError, suggestion

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = "cp1250 cp1251 cp1253 cp1254 cp1255 cp1256 cp1257 cp874 cp932 gbk cp949 cp950 cp437 mac_roman"


def check_file(path: Path, limit: int) -> None:
    """Refuse what is missing, is not an ordinary file, or is too large."""
    try:
        if not path.exists():
            beside = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
            raise ModelError(f"There is no file {path}.{suggestion(path.name, beside)}")
        if not path.is_file():
            raise ModelError(
                f"{path} is {'a folder' if path.is_dir() else 'a device or a pipe'}, not a file."
            )
        _check_size(path, path.stat().st_size, limit)
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from None


def check_archive(path: Path, limit: int) -> None:
    """Refuse a zip file (xlsx, npz) that is too large once unpacked."""
    with zipfile.ZipFile(path) as archive:
        _check_size(path, sum(member.file_size for member in archive.infolist()), limit)


def read_bytes(path: Path, limit: int) -> bytes:
    check_file(path, limit)
    try:
        return path.read_bytes()
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from None


def decodings(content: bytes, path: Path, encoding: str | None = None) -> Iterator[tuple[str, str | None]]:
    """The readings of a file, likeliest first, each with the code page that it assumes, if any.

    Digits and punctuation are the same in every code page, so the choice only affects names.
    """
    decoder = Decoder(content, path, encoding)
    yield decoder.text(content, final=True), decoder.assumed
    for page in _CODE_PAGES.split() if decoder.assumed else ():
        try:
            yield _plain(content.decode(page), path), page
        except UnicodeDecodeError:
            continue


class Decoder:
    """Decodes a file piece by piece, to text with "\\n" line ends."""

    def __init__(self, start: bytes, path: Path, encoding: str | None) -> None:
        marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
        encoding = None if start.startswith(codecs.BOM_UTF8) else encoding
        self.path, self.stated = path, marked or _unmarked_utf16(start) or encoding
        self.assumed: str | None = None
        self.lines = 0  # whole ones, so far
        self._held = ""
        try:
            b"\0\0\0\0".decode(self.stated or "utf-8", "ignore")  # refuses codecs that are not for text
        except (LookupError, ValueError) as error:
            raise ModelError(f"Cannot read {path} as {self.stated}: {error}.") from None
        self._decoder = codecs.getincrementaldecoder(self.stated or "utf-8-sig")(
            "strict" if self.stated else "surrogateescape"
        )

    def text(self, content: bytes, final: bool) -> str:
        """The whole lines that `content` completes."""
        try:
            text = self._held + self._decoder.decode(content, final)
        except ValueError as error:
            raise ModelError(f"Cannot read {self.path} as {self.stated}: {error}.") from None
        end = len(text) if final else text.rfind("\n") + 1 or text.rstrip("\r").rfind("\r") + 1
        text, self._held = text[:end], text[end:]
        if not text.isascii():
            # Bytes that are not UTF-8 are taken one by one, since edited files mix the two.
            text, strays = re.subn("[\udc80-\udcff]", lambda byte: _western(ord(byte[0]) - 0xDC00), text)
            self.assumed = "cp1252" if strays else self.assumed
        text = _plain(text, self.path, self.lines)
        self.lines += text.count("\n")
        return text


def _check_size(path: Path, size: int, limit: int) -> None:
    if size > limit:
        raise ModelError(
            f"{path} holds {size / 2**20:,.1f} MB; the limit for its kind is {limit // 2**20:,} MB."
        )


def _western(byte: int) -> str:
    return bytes([byte]).decode("cp1252", "replace")


def _unmarked_utf16(content: bytes) -> str | None:
    head = content[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _plain(text: str, path: Path, lines_above: int = 0) -> str:
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = lines_above + text.count("\n", 0, text.index("\0")) + 1
        raise ModelError(f"{path} is not a text file: line {line} holds a zero byte.")
    if not text.isascii():
        text = unicodedata.normalize("NFC", re.sub("[\x85\u2028\u2029]", "\n", text))
    return text.rstrip("\x1a")
