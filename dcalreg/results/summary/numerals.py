"""Numbers as text, rounded to suit their standard errors."""

import math


class Numeral(str):
    """A formatted number, perhaps with stars or in brackets. Anything else is escaped as text."""


def fixed(value: float, decimals: int) -> Numeral:
    """A number with a set count of decimals, or in scientific notation if it is huge."""
    return Numeral(f"{value:.{decimals}f}" if abs(value) < 1e12 else f"{value:.3e}")


def significant(value: float, digits: int = 3) -> Numeral:
    """A number to a count of significant digits."""
    return beside(value, abs(value), digits) if value else Numeral("0")


def beside(value: float, error: float, digits: int) -> Numeral:
    """A number with as many decimals as show ``digits`` significant digits of its error.

    A set count of decimals would print 0.000 for an effect in small units.
    """
    size = error if 0 < error < math.inf else abs(value)
    if not 0 < size < math.inf:
        return fixed(value, digits)
    decimals = digits - 1 - math.floor(math.log10(float(f"{size:.{digits - 1}e}")))
    return Numeral(f"{value:.{digits}e}") if decimals > 8 else fixed(value, max(decimals, 0))


def count(value: int) -> Numeral:
    """A whole number."""
    return Numeral(int(value))
