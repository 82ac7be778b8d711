"""Progress bars."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int], None]]:
    """One bar for each piece of work in hand, on a terminal only."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich import progress as bars
    from rich.console import Console

    label = bars.TextColumn("{task.description}", markup=False)
    columns = label, bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeRemainingColumn()
    with bars.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as display:
        shown: dict[str, bars.TaskID] = {}

        def show(work: str, done: int, total: int) -> None:
            if work not in shown:
                shown[work] = display.add_task(work)
            display.update(shown[work], completed=done, total=total, visible=done < total)

        yield show
