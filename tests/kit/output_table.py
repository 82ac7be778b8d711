"""The manual's table of products. `python -m kit.output_table` writes it from their declarations."""

import re
from pathlib import Path

from tilewatch.outputs import OUTPUTS

PAGE = Path(__file__).parents[2] / "docs/outputs.md"
_HEAD = "| File | What it is | Bands or content |\n|---|---|---|\n"


def _band(band):
    unit = band.unit.replace("{}", "the variable's unit").replace("/", " a ")
    return f"`{band.name}`, {band.meaning}" + f" ({unit})" * (unit != "1" and unit not in band.meaning)


def table():
    contents = ("; ".join(filter(None, [each.more, *map(_band, each.bands)])) for each in OUTPUTS)
    return _HEAD + "".join(
        f"| `{e.path}` | {e.shows} | {own} |\n" for e, own in zip(OUTPUTS, contents, strict=True)
    )


if __name__ == "__main__":
    PAGE.write_text(re.sub(re.escape(_HEAD) + r"(\|.*\n)*", lambda _: table(), PAGE.read_text()))
