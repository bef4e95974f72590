"""Numbers as a spreadsheet writes them, with a decimal point or a decimal comma."""

import math
import re
from typing import NamedTuple

_SIGN_AND_EXPONENT = r"(?P<sign>[+-]?)(?:{})(?P<exponent>[eE][+-]?\d+)?"
_FORMS = [
    re.compile(_SIGN_AND_EXPONENT.format(digits), re.ASCII)
    for digits in (
        r"(?=[.,]?\d)(?P<whole>\d*)(?:(?P<mark>[.,])(?P<fraction>\d*))?",
        # Thousands in groups, whose separator is not the decimal mark.
        r"(?P<whole>[1-9]\d{0,2}(?P<group>[., '])\d{3}(?:(?P=group)\d{3})*)"
        r"(?:(?!(?P=group))(?P<mark>[.,])(?P<fraction>\d*))?",
    )
]
# The minus sign, narrow and no-break spaces, the apostrophe, and full-width forms. Unicode's own
# normalisation goes too far: it would read 10² as 102.
_TYPOGRAPHY = str.maketrans(
    "\u2212\u00a0\u202f\u2009\u2019０１２３４５６７８９．，＋－", "-   '0123456789.,+-"
)


class Number(NamedTuple):
    """A value and its decimal mark. It is `ambiguous` if that may mark thousands, as in 1,234."""

    value: float
    mark: str | None
    ambiguous: bool


def parse_number(text: str) -> Number | None:
    """Returns the finite number that `text` spells, or None."""
    text = text.translate(_TYPOGRAPHY).strip()
    matches = [match for form in _FORMS if (match := form.fullmatch(text))]
    if not matches:
        return None
    parts = matches[0].groupdict("")
    whole = re.sub(r"\D", "", parts["whole"])
    value = float(f"{parts['sign']}0{whole}.{parts['fraction']}{parts['exponent']}")
    ambiguous = len(matches) > 1 and bool(parts["mark"]) and not parts["exponent"]
    # Adding 0 turns −0 into 0, so that equal numbers have equal bytes.
    return Number(value + 0.0, parts["mark"] or None, ambiguous) if math.isfinite(value) else None
