"""The texts that stand for a missing value, in lower case."""

from __future__ import annotations

from typing import Any

_MARKS = {
    "", "?", "-", "--", ".", "\u2013", "\u2014", "na", "n/a", "n.a.", "nan", "nat", "null", "none",
    "<na>", "\\n", "inf", "-inf", "+inf", "infinity", "-infinity",
}  # fmt: skip
# A spreadsheet that is saved as text spells its errors in the language of its user.
_ERROR_NAMES = {
    "English": "n/a div/0! value! num! ref! name? null! spill! calc! error! field! blocked! "
    "connect! busy! unknown! external! python! timeout! getting_data",
    "German": "nv wert! zahl! bezug! überlauf! kalk!",
    "French": "valeur! nombre! nom? nul! propagation! epars!",
    "Spanish": "n/d ¡div/0! ¡valor! ¡num! ¡ref! ¿nombre? ¡nulo! ¡desbordamiento!",
    "Portuguese": "valor! núm! nome? nulo! despejar!",
    "Italian": "valore! rif! nullo! espansione!",
    "Dutch": "n/b deel/0! delen.door.0! waarde! getal! verw! naam? leeg! overlopen!",
    "Polish": "n/d! dziel/0! arg! liczba! adr! nazwa? zero!",
    "Swedish": "saknas! division/0! värdefel! ogiltigt! referens! namn? skärning!",
    "Russian": "н/д дел/0! знач! число! ссылка! имя? пусто!",
}
_ERRORS = {
    *(f"#{name}" for names in _ERROR_NAMES.values() for name in names.split()),
    *(f"{word}:{code}" for word in ("err", "fehler") for code in range(501, 550)),  # LibreOffice's
    *("#" * count for count in range(4, 256)),  # a number that did not fit its column
}
MISSING = _MARKS | _ERRORS


def is_missing(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and cell.lower() in MISSING)


def is_error(cell: Any) -> bool:
    """Whether the cell is a spreadsheet's error value, which unlike "NA" is never meant as text."""
    return isinstance(cell, str) and cell.lower() in _ERRORS
