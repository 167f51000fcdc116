"""The progress bar. It needs tqdm, from the `plot` extra."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def progress_bar(total: int | None, unit: str, shown: bool) -> Iterator[Callable[[int], Any]]:
    """Yield a function that takes the number of units just finished."""
    if not shown:
        yield lambda count: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("a progress bar needs tqdm: install it, or jaxqn's plot extra") from None
    with tqdm(total=total, unit=unit) as bar:
        yield bar.update
