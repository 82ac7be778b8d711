"""`python -m realdata FOLDER [SET ...]` fills a folder for TILEWATCH_SHARED with the sets of sets.toml."""

from pathlib import Path

import click

from realdata.fetching import Failure, fetch_set, listed_sets


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.argument("names", nargs=-1, type=click.Choice(list(listed_sets())), metavar="[SET]...")
@click.option("--mirror", metavar="URL", help="A server that has the downloads/ folder of an earlier run.")
def main(folder, names, mirror):
    """Fetch the public data sets, or those that are named, and convert them."""
    failed = []
    for name, listed in listed_sets().items():
        if name in names or not names:
            click.echo(f"{name}: {listed['credit']} Licence: {listed['licence']}.")
            try:
                fetch_set(name, listed, folder, mirror)
            except Failure as failure:
                click.echo(f"  Error: {failure}", err=True)
                failed.append(name)
    if failed:
        raise click.ClickException(f"{', '.join(failed)} failed; any other set is ready in {folder}")
    click.echo(f"Done. Now: export TILEWATCH_SHARED={folder.absolute()}")


if __name__ == "__main__":
    main()
