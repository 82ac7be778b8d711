"""The public surface, a name to a line. `python -m kit.surface`, in tests/, prints it."""

import inspect
import re
from typing import Literal, get_args, get_origin

import click
from pydantic import BaseModel

import tilewatch
from kit.granules import FOLDER, MODIS_TILE
from tilewatch.compositing import methods as composites
from tilewatch.compositing.variables import WATCHABLE
from tilewatch.gapfill import methods as fills
from tilewatch.granules.builtin import PRODUCTS
from tilewatch.outputs import Origin
from tilewatchd.cli import main
from tilewatchd.config.loading import ConfigFile, parse_config
from tilewatchd.runtime.vitals import Vitals
from tilewatchd.web.server import create_app


def library():
    for name in tilewatch.__all__:
        if inspect.isclass(thing := getattr(tilewatch, name)):
            yield f"library {name}({', '.join(each.__name__ for each in thing.__bases__)})"
            continue
        signature = inspect.signature(thing)
        for place, each in enumerate(signature.parameters.values()):
            where = "keyword" if each.kind == each.KEYWORD_ONLY else place
            yield f"library {name} {where} {each.replace(annotation=each.empty)}"
        yield from (f"library {name} gives .{each}" for each in _attributes(signature.return_annotation))


def _attributes(result):
    """The image has more, which the manual does not promise."""
    own = [*getattr(result, "__dataclass_fields__", ()), *(["clear"] if hasattr(result, "clear") else [])]
    return [name for name in own if name not in ("flags", "encodings")]


def commands():
    context = click.Context(main)
    for name in main.list_commands(context):
        yield f"command {name}"
        for each in main.get_command(context, name).params:
            spellings = each.opts if isinstance(each, click.Option) else [each.name.upper()]
            yield from (f"command {name} {word}{' (required)' * each.required}" for word in spellings)


def _within(annotation):
    yield annotation
    if get_origin(annotation) is not Literal:
        for each in get_args(annotation):
            yield from _within(each)


def config_keys(model=ConfigFile, path=""):
    if "kind" in model.model_fields and get_origin(kind := model.model_fields["kind"].annotation) is Literal:
        path = f"{path.removesuffix('NAME.')}({get_args(kind)[0]})."
    for name, field in model.model_fields.items():
        key, parts = path + (field.alias or name), list(_within(field.annotation))
        yield f"config {key}{' (required)' * field.is_required()}"
        for each in parts:
            if inspect.isclass(each) and get_origin(each) is None and issubclass(each, BaseModel):
                yield from config_keys(each, f"{key}.{'NAME.' * (get_origin(field.annotation) is dict)}")
            elif get_origin(each) is Literal and name != "kind":
                yield from (f"value {key} {word}" for word in get_args(each))


def names():
    tables = {"product": PRODUCTS, "variable": WATCHABLE}
    tables |= {"composite": composites.METHODS, "gapfill": fills.METHODS}
    yield from (f"value {kind} {name}" for kind, own in tables.items() for name in own)
    yield from (f"value flag {each.value} {each.name.lower()}" for each in Origin)


def web(folder):
    app = create_app(parse_config(FOLDER + MODIS_TILE, folder / "config.toml"), Vitals(60), None)
    for rule in map(str, app.url_map.iter_rules()):
        if not rule.startswith(("/pictures/", "/static/")):
            yield f"route {re.sub('<.*?>', '*', rule)}"
    metrics = app.test_client().get("/metrics").text
    yield from (f"metric {each}" for each in re.findall(r"^# TYPE (.*)", metrics, re.MULTILINE))


def surface(folder):
    return [*library(), *commands(), *config_keys(), *names(), *web(folder)]


if __name__ == "__main__":
    import tempfile
    from pathlib import Path

    with tempfile.TemporaryDirectory() as empty:
        print(*surface(Path(empty)), sep="\n")
