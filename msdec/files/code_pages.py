"""Guessing the code page of a zip's names, which Windows writes in that of its language, without saying which.

In the East Asian ones a letter has two bytes, and the second may be that of a backslash, which would make a folder.
Detectors of encodings need whole sentences. For a few names it works better to ask which page makes everyday letters.
"""

import re

_DEFAULT = "cp437"
# Each page's everyday letters, by their codes. The first page wins a tie.
_EVERYDAY = {
    "cp932": (range(0x8140, 0x817F), range(0x824F, 0x8397), range(0x889F, 0x9873)),  # signs, kana, first-level kanji
    "cp950": (range(0xA140, 0xA180), range(0xA440, 0xC67F)),  # Big5's signs, and its frequent characters
    "gb2312": (range(0xA1A1, 0xA3FF), range(0xB0A1, 0xD7FA)),
}
_ACCENTED = rb"\x80-\x9a\xa0-\xa5\xe1"  # the default page's letters
_WORD = re.compile(rb"[A-Za-z\x80-\xff]+")


def code_page_of(names: list[bytes]) -> str:
    """Return one page for all of a zip's names that are not UTF-8."""
    if all(map(_looks_western, names)):
        return _DEFAULT
    shares = {page: _everyday_share(names, page) for page in _EVERYDAY}
    likeliest = max(shares, key=shares.__getitem__)
    return likeliest if shares[likeliest] >= 0.5 else _DEFAULT


def _looks_western(name: bytes) -> bool:
    """Say whether its other bytes are accented letters, in words that are mostly plain."""
    if re.search(rb"[\x80-\xff]\\", name) and name.count(b"\\") == 1 and re.search(rb"/|\\\.", name):
        return False  # that backslash is no separator
    letters = b"".join(word for word in _WORD.findall(name) if not word.isascii())
    accented = len(re.findall(b"[%s]" % _ACCENTED, letters))
    return not re.search(b"[^A-Za-z%s]" % _ACCENTED, letters) and 2 * accented < len(letters)


def _everyday_share(names: list[bytes], page: str) -> float:
    try:
        codes = [int.from_bytes(it.encode(page)) for name in names for it in name.decode(page) if not it.isascii()]
    except UnicodeError:
        return 0
    return sum(any(code in span for span in _EVERYDAY[page]) for code in codes) / len(codes)
