"""The manual's table of products. `python -m kit.output_table` writes it from their declarations."""

import re
from pathlib import Path

from tilewatch.outputs import OUTPUTS, SEASON_BANDS, SEASONS

PAGE = Path(__file__).parents[2] / "docs/outputs.md"
_HEAD = "| File | What it is | Bands or content |\n|---|---|---|\n"


def _band(band):
    unit = band.unit.replace("{}", "the variable's unit").replace("/", " a ")
    meaning = f", {band.meaning}" * (band.name not in (band.meaning, "flag"))
    return f"`{band.name}`{meaning}" + f" ({unit})" * (unit != "1" and unit not in band.meaning)


def _listed(output):
    """The later seasons' bands are told of in a sentence."""
    later = {name for name, (_, number) in SEASON_BANDS.items() if number and output is SEASONS}
    return [each for each in output.bands if each.name not in later]


def table():
    contents = ("; ".join(filter(None, [each.more, *map(_band, _listed(each))])) for each in OUTPUTS)
    return _HEAD + "".join(
        f"| `{e.path}` | {e.shows} | {own} |\n" for e, own in zip(OUTPUTS, contents, strict=True)
    )


if __name__ == "__main__":
    PAGE.write_text(re.sub(re.escape(_HEAD) + r"(\|.*\n)*", lambda _: table(), PAGE.read_text()))
