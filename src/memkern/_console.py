"""Text for a console whose encoding lacks Greek letters and mathematical signs."""

import codecs
import sys
import unicodedata

_SPELLINGS = {
    **{"−": "-", "–": "-", "—": "-", "±": "+/-", "×": "x", "·": "*", "≈": "~", "∞": "inf"},
    **{"≤": "<=", "≥": ">=", "→": "->", "⟨": "<", "⟩": ">", "⊗": "(x)", "√": "sqrt", "…": "..."},
    **{"µ": "u", "μ": "u", "²": "^2", "³": "^3", "⁻": "^-", "°": " deg", "∫": "integral"},
}
SPELL_OUT = "memkern-spell-out"  # the name of the error handler, for ``errors=``


def _spelling(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        letter = name.split()[-1].replace("LAMDA", "LAMBDA")
        return letter.title() if character.isupper() else letter.lower()
    return unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode() or "?"


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelling, error.object[error.start : error.end])), error.end


codecs.register_error(SPELL_OUT, _spell_out)


def for_console(text: str) -> str:
    """`text` with whatever standard output cannot encode spelled out, as rho for ρ."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELL_OUT).decode(encoding)


class ConsoleText(str):
    """Text that ``print`` can write to any console."""

    def __str__(self) -> str:
        return for_console(super().__str__())
