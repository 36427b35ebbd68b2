"""Finding the variables or columns that a user means, whatever their letter case."""

import re
from collections.abc import Collection, Hashable, Iterable

from mixarray.core.errors import unknown, warn


def find_name(name: str, known: Collection[Hashable]) -> str | None:
    """The name as `known` spells it: itself, or the only one that differs just in letter case."""
    if name in known:
        return name
    folded = str(name).casefold()
    matches = {each for each in known if isinstance(each, str) and each.casefold() == folded}
    return matches.pop() if len(matches) == 1 else None


def resolve_name(
    name: str, known: Collection[Hashable], kind: str = "variable", place: str = ""
) -> str:
    """`find_name`, with an error that lists the nearest names where it finds none."""
    if (found := find_name(name, known)) is None:
        raise unknown(kind, name, known, place)
    return found


def warn_of_added_names(
    argument: str, texts: Iterable[str], known: Collection[Hashable], remedy: str | None = None
) -> None:
    """Warn of each text that is only names joined by + or *. Brackets say that the sum is meant.

    R crosses variables with "a + b". Here that is their sum, which is rarely meant as a group.
    """
    for text in texts:
        parts = [part.strip().strip("`") for part in re.split(r"[+*]", text.lstrip("~"))]
        is_sum = len(parts) > 1 and find_name(text, known) is None
        if is_sum and all(find_name(part, known) for part in parts):
            advice = remedy or f"To cross the variables, pass {argument}={parts}."
            warn(
                f"{argument}={text!r} is read as arithmetic, so different combinations with the "
                f"same value fall together. {advice} If you mean that, write '({text})'."
            )
