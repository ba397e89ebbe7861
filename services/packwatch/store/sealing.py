"""Parts of a state that stay compressed until they are read.

Most of a pack's state changes only with its fit, and most windows never look at it. So a loaded
part is a subclass that holds those fields as bytes, and opens them at first use. The bytes are
stored again as they are for as long as the part is the same object, which is why only frozen
classes can be sealed. A table also takes new rows without being opened.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

from packwatch.health.memory.rows import Rows

Open = Callable[[bytes], dict[str, Any]]  # gives a seal's fields by name


@dataclasses.dataclass(slots=True)
class Seal:
    data: bytes


class Sealed:
    kind: ClassVar[Any]
    hidden: ClassVar[set[str]]
    unseal: ClassVar[Open]
    seal: Seal

    def __new__(cls, *values: Any, **named: Any) -> Any:
        """A part that is made from a sealed one, as by `dataclasses.replace`, is a plain one."""
        return cls.kind(*values, **named)

    @classmethod
    def holding(cls, seal: Seal, **shown: Any) -> Self:
        part = object.__new__(cls)
        vars(part).update(shown, seal=seal)
        return part

    def __getattr__(self, name: str) -> Any:
        if name not in self.hidden:
            raise AttributeError(name)
        vars(self).update(self._opened())
        return vars(self)[name]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.kind, tuple(getattr(self, name) for name in self.kind.__dataclass_fields__)

    def _opened(self) -> dict[str, Any]:
        return type(self).unseal(self.seal.data)


class SealedRows(Sealed):
    """A table whose first `count` rows are sealed, and whose `tail` holds one or more."""

    count: int
    tail: Rows

    def __len__(self) -> int:
        return self.count + len(self.tail)

    def last(self, count: int) -> Any:
        return self.tail.last(count) if count <= len(self.tail) else self.kind.last(self, count)

    def with_rows(self, new: Rows) -> Any:
        if not len(new):
            return self
        if new.time_s[0] < self.tail.time_s[-1]:
            return self.kind.with_rows(self, new)
        return self.holding(self.seal, count=self.count, tail=self.tail.with_rows(new))

    def _opened(self) -> dict[str, Any]:
        whole: Rows = self.kind(**super()._opened())
        return vars(whole.with_rows(self.tail))


def sealed_class(kind: Any, hidden: list[str], unseal: Open) -> Any:
    """Raises `TypeError` where a change to the part, or a default, could pass the seal by."""
    if not kind.__dataclass_params__.frozen or any(hasattr(kind, name) for name in hidden):
        raise TypeError(f"{kind.__name__} is sealed: freeze it, with no slots or plain defaults")
    base = SealedRows if issubclass(kind, Rows) else Sealed
    return type(kind.__name__, (base, kind), {"kind": kind, "hidden": {*hidden}, "unseal": unseal})
