"""From a file's bytes to its text."""

import codecs
import re
from collections.abc import Sequence

from h2dask._tables.table import name_key

# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1257, 932, 936, 949, 950)]
# Read as cp1252, other code pages give runs of accents, or rare symbols inside words.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{3}|[\ufffdƒ†‡ˆ‰˜Ÿ¤¥¦¨¬¯¸ÐÞðþ]|[^\W\d_][£©¹¼½¾¡¢¿]|[£³¹¼½¾][^\W\d_]"
    r"|[ÃÂ][^\x00-\x7f]"
)


def _declared(data: bytes) -> str | None:
    """The encoding that a byte-order mark gives, or the zero bytes of UTF-16."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _guess(data: bytes, names: Sequence[str], line: int, copied: bool) -> tuple[str, list[str]]:
    """Decode by the likeliest code page. Numbers are the same in all, so only text is at stake."""
    accented = [name_key(name) for name in names if not name.isascii()]
    for page in _CODE_PAGES if accented else ():
        head = name_key(data[: 1 << 16].decode(page, "replace"))
        if all(name in head for name in accented):
            break
    else:
        page = "cp1252"
    text = data.decode(page, "replace")
    if not copied:
        return text, []
    if page == "cp1252" and _NOT_WESTERN.search(text):
        raise ValueError(
            f"line {line} is not UTF-8, and its code page cannot be told; name the encoding, as "
            "in --encoding cp1251, or save the file as UTF-8"
        )
    return text, [f"line {line} is not UTF-8, so text was read as {page}; --encoding overrides"]


def decode(
    data: bytes, encoding: str | None, names: Sequence[str], *, copied: bool
) -> tuple[str, list[str]]:
    """The text with Unix line ends, and notes for the user. `names` are known to be in it, and
    `copied` says that its text will reach the output."""
    notes = list[str]()
    encoding = _declared(data) or encoding
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{encoding!r} is no encoding; use a name such as cp1252") from None
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(encoding or "utf-8", "replace")
        line = len(re.split(r"\r\n?|\n", before))
        if encoding:
            message = f"line {line} is not valid {encoding}; save the file again as UTF-8"
            raise ValueError(message) from None
        text, notes = _guess(data, names, line, copied and b"\0" not in data)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"line {line} has a zero byte, so this is not text; use CSV, .npy or .npz")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), notes
