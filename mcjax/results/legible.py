"""Text that prints on any output, such as a redirected one on Windows, which is cp1252."""

import codecs
import locale
import sys
import unicodedata

SPELL_OUT = "mcjax.spell_out"  # an error handler, for `str.encode` and for streams
_SPELLINGS = {
    **dict.fromkeys("−–—", "-"),
    **dict.fromkeys("“”„«»", '"'),
    **dict.fromkeys("‘’‚‹›", "'"),
    **{"≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "±": "+/-", "·": "*", "×": "x", "→": "->"},
    **{"∪": "U", "∞": "inf", "√": "sqrt", "²": "^2", "³": "^3", "½": "1/2"},
    **{"λ": "lambda", "ß": "ss", "€": "EUR", "£": "GBP"},
}


def spelled(character: str) -> str:
    """The nearest ASCII: a Greek letter's name, a letter without its accent, or the code point."""
    if character in _SPELLINGS or character.isascii():
        return _SPELLINGS.get(character, character)
    parts = unicodedata.normalize("NFKD", character)
    if parts != character:
        return "".join(map(spelled, parts))
    if unicodedata.combining(character):
        return ""
    match unicodedata.name(character, "").split():
        case ["GREEK", "SMALL", "LETTER", *_, name]:
            return name.lower()
        case ["GREEK", "CAPITAL", "LETTER", name]:
            return name.capitalize()
    return f"<U+{ord(character):04X}>"


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(spelled, error.object[error.start : error.end])), error.end


codecs.register_error(SPELL_OUT, _spell_out)


def legible(text: str) -> str:
    """`text`, with what standard output or a file opened by default cannot hold spelled out."""
    if not text.isascii():
        for encoding in (getattr(sys.stdout, "encoding", None), locale.getpreferredencoding(False)):
            text = text.encode(encoding or "utf-8", SPELL_OUT).decode(encoding or "utf-8")
    return text


class Text(str):
    """A string that keeps its characters, and is made legible only when it is printed."""

    def __str__(self) -> str:
        return legible(super().__str__())
