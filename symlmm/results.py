"""What the results of both kinds of solver have in common."""

from collections.abc import Iterator, Mapping

from symlmm.arguments import Item, listing
from symlmm.types import Variable


class Result(Mapping[Variable, Item]):
    """A read-only dict, keyed by the user's own symbols."""

    __eq__, __hash__ = object.__eq__, object.__hash__  # arrays cannot be compared as a whole

    def __init__(self, values: Mapping[Variable, Item]) -> None:
        self._values = values

    def __getitem__(self, key: Variable) -> Item:
        return self._values[key]

    def __contains__(self, key: object) -> bool:
        return key in self._values

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> Iterator[Variable]:
        return iter(self._values)

    def __repr__(self) -> str:
        cost = f", cost={self.cost:.6g}" if hasattr(self, "cost") else ""
        return f"<{type(self).__name__} of {listing(self)}{cost}>"
