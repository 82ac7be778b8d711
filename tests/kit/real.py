"""The real sets that are rasters, each as a tile `t` with default settings."""

_NDVI = "bands = { ndvi = 1 }\n"
_S2 = "scale = 0.0001\nqa = { layer = 'SCL', keep = [4, 5, 6, 7] }\n"
ROMANIA_BANDS = 'bands = { blue = "B2", green = "B3", red = "B4", nir = "B8" }\n'
# The folder, the files' pattern, and the rest of the product's table.
SETS = {
    "romania": ("s2-cube-romania", "*10m.nc", ROMANIA_BANDS + _S2),
    "romania-no-qa": ("s2-cube-romania", "*10m.nc", ROMANIA_BANDS + "scale = 0.0001\n"),
    "romania-20m": (
        "s2-cube-romania",
        "*20m.nc",
        'bands = { green = "B3", red = "B4", nir = "B8A", swir1 = "B11" }\n' + _S2,
    ),
    "slovenia": ("s2-cube-slovenia", "ndvi.tif", _NDVI + "scale = 0.0001\n"),
    "sinop": (
        "mod13q1-sinop",
        "*ndvi.tif",
        _NDVI + "scale = 0.0001\ndays = 16\ndates = '{folder}/mod13Q1-timeline-2000-2017.csv'\n",
    ),
    "chile": ("mod13q1-chile", "Mega*.tif", _NDVI + "scale = 0.0001\ndays = 8\n"),
    "atacama": ("mod13q1-chile", "Bdesert*.tif", _NDVI + "scale = 0.0001\ndays = 8\n"),
    "alaska": ("gimms-ndvi3g", "ndvimap.tif", _NDVI + "days = 31\n"),
    "bale": ("gimms-ndvi3g", "bale*.tif", _NDVI + "days = 15\n"),
    "kilimanjaro": ("gimms-ndvi3g", "kili*.tif", _NDVI + "days = 15\n"),
    "wadi": ("landsat-ndvi-wadi-sirhan", "field2*.tif", _NDVI + "days = 365\n"),
}
BUILT_IN = {"buffalo-evi": ("appeears-buffalo", "MOD13A2"), "buffalo-lst": ("appeears-buffalo", "MOD11A2")}


def config(data, name):
    """Text that ends in the tile's table, so that settings can follow."""
    folder, files, table = SETS.get(name) or (BUILT_IN[name][0], None, None)
    own = (
        f'[products.own]\nfiles = "{files}"\n{table}'.replace("{folder}", str(data / folder)) if table else ""
    )
    tile = f'[tiles.t]\nsource = "s"\nproducts = ["{"own" if table else BUILT_IN[name][1]}"]\n'
    variables = 'variables = ["evi"]\n' * (name == "buffalo-evi")
    return f'[sources.s]\nkind = "folder"\npath = "{data / folder}"\n{own}{tile}{variables}'
