"""Progress bars for long runs."""

from collections.abc import Iterable, Iterator
from time import monotonic
from typing import TypeVar

T = TypeVar("T")
QUIET = 1.0  # seconds before a bar appears, so that a quick call prints nothing


def track(items: Iterable[T], total: int, description: str, show: bool) -> Iterator[T]:
    """Yield the items, with a bar on standard error once the run has proved to be long."""
    remaining, started = enumerate(items, 1), monotonic()
    for done, item in remaining:
        yield item
        if show and done < total and monotonic() - started > QUIET:
            break
    else:
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=console.is_terminal or console.is_jupyter) as progress:
        task = progress.add_task(description, total=total, completed=done)
        for _, item in remaining:
            yield item
            progress.advance(task)
