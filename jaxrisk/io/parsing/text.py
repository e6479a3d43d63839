"""From bytes to text, and the limit on their size."""

import codecs
import re

from jaxrisk.core.extras import require

SIZE_LIMIT = 100 * 10**6  # bytes, also after unpacking; a century of daily prices takes 2 MB
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CHINESE_WORDS = re.compile(r"日期|时间|時間|收盘|收盤|价格|價格|收益|损失|损益|\d年\d")
_CODE_PAGES = ["cp1252", "gb18030", "cp950", "cp932", "cp949", "cp1251"]


def require_small(size: int) -> None:
    if size > SIZE_LIMIT:
        raise ValueError(
            f"the file holds more than the limit of {SIZE_LIMIT // 10**6} MB; cut it to the columns and dates needed"
        )


def _detect(data: bytes) -> str:
    """The encoding: by a byte order mark, else UTF-16 by its zero bytes, else UTF-8 if valid, else a code page."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data[:4000]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if data.isascii():
        return "utf-8"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return _code_page(b"\n".join([line for line in data.splitlines() if not line.isascii()][:50]))
    return "utf-8"


def _code_page(lines: bytes) -> str:
    """Guess a legacy encoding. Digits are the same in all, so a wrong guess can garble a name but not a number."""
    for encoding in ("gb18030", "cp950"):
        if _CHINESE_WORDS.search(lines.decode(encoding, "replace")):
            return encoding
    if not re.search(rb"[\x80-\xff]{3}", lines):  # Western accents and signs come one or two at a time
        return "cp1252"
    best = require("charset_normalizer", "data").from_bytes(lines, cp_isolation=_CODE_PAGES).best()
    return "gb18030" if best is None else best.encoding


def decode(data: bytes, encoding: str | None = None) -> str:
    try:
        text = data.decode(encoding) if encoding else data.decode(_detect(data), "replace")
    except (LookupError, UnicodeDecodeError) as error:
        raise ValueError(f"the file cannot be read with --encoding {encoding}: {error}") from None
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if re.search(r"[\x00-\x08]", text[:4000]):
        raise ValueError("the file is not text; save it as CSV or xlsx, or name its --encoding")
    if re.match(r"\s*<(!doctype|html|\?xml|table|meta|head)\b", text[:200], re.IGNORECASE):
        raise ValueError("the file is a web page or XML, whatever its name; download it again, or save it as CSV")
    return text
