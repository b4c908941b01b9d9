from collections.abc import Iterable
from typing import Any

class ValueBatch:
    @property
    def n_rows(self) -> int: ...

def read_columns(
    columns: Iterable[tuple[Any, Any]], n_rows: int, by_position: frozenset[str]
) -> ValueBatch: ...
def read_batch(given: Any, by_position: frozenset[str]) -> ValueBatch: ...
