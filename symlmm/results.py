"""What the results of both kinds of solver have in common."""

from collections.abc import Iterator, KeysView
from typing import Any

from symlmm.arguments import BySymbol, listing


class Result:
    """Indexed by the user's own symbols, like a dict."""

    def __init__(self, values: BySymbol) -> None:
        self._values = values

    def __getitem__(self, key: Any) -> Any:
        return self._values[key]

    def keys(self) -> KeysView[Any]:
        return self._values.keys()

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values)

    def __repr__(self) -> str:
        cost = f", cost={self.cost:.6g}" if hasattr(self, "cost") else ""
        return f"<{type(self).__name__} of {listing(self)}{cost}>"
