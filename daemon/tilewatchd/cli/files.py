"""Writing the files that a command was asked for."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from tilewatchd.errors import ConfigError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EXISTING = click.Path(exists=True, dir_okay=False, path_type=Path)
TARGET = click.Path(dir_okay=False, path_type=Path)


@contextmanager
def writing(target: Path, *inputs: Path) -> Iterator[Path]:
    """A path to write to, which takes the target's place only if all goes well."""
    if any(target.exists() and target.samefile(each) for each in inputs):
        raise ConfigError(f"{target} is also an input, and is left as it is: name another file")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".") as folder:
            yield Path(folder, target.name)
            Path(folder, target.name).replace(target)
    except OSError as error:
        raise ConfigError(f"cannot write {target} ({error.strerror or error}): name another file") from error
    click.echo(f"Wrote {target}", err=True)


def save_figure(figure: "Figure", target: Path) -> None:
    if target.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ConfigError(f"{target} should end in .png, .svg or .pdf")
    with writing(target) as path:
        figure.savefig(path)
