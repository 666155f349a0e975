"""Pieces of the sentences that errors, warnings and notes are made of."""

from collections.abc import Iterable

from dcalreg.errors import DataWarning, DCalWarning, warn


class Notes(list[str]):
    """The sentences that a summary repeats."""

    def warn(self, sentence: str, category: type[DCalWarning] = DataWarning) -> None:
        """Record a sentence and issue it as a warning, once."""
        if sentence not in self:
            self.append(sentence)
            warn(sentence, category)


def quote(value: object) -> str:
    """User text for a message: quoted, short, and with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= 80 else text[:77] + "...")


def join_some(phrases: Iterable[str], limit: int = 5) -> str:
    """The first few phrases, and how many more there are."""
    items = list(phrases)
    more = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + more


def listing(values: Iterable[object], limit: int = 5) -> str:
    """The first few values, quoted."""
    return join_some(map(quote, values), limit)


def count(number: int, noun: str) -> str:
    """As in "1 row" and "2,000 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def spelled(name: str) -> str:
    """A column's name as it is typed in a formula."""
    if name.isidentifier():
        return name
    return f"`{name}`" if name.isprintable() and "`" not in name else f"Q({name!r})"
