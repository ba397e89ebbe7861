"""Results go to standard output; progress and warnings to standard error."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.console import Console


class _Stream:
    """Imports rich only once something is printed through it."""

    def __init__(self, stderr: bool) -> None:
        self._stderr = stderr

    @cached_property
    def console(self) -> "Console":
        from rich.console import Console

        # Pack ids and file names are users' text, so nothing printed is read as markup.
        return Console(
            stderr=self._stderr, soft_wrap=self._stderr, markup=False, highlight=False, emoji=False
        )

    def print(self, *objects: Any, **options: Any) -> None:
        self.console.print(*objects, **options)


out, err = _Stream(stderr=False), _Stream(stderr=True)


def printable(text: str) -> str:
    """Users' text with its control characters spelt out, so that it cannot drive the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
