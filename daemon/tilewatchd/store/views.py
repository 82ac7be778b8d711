"""A view of each product raster: a virtual raster of the bands worth seeing, and a QGIS style for it.

QGIS draws any file's first three bands as red, green and blue, whatever the file says they are, unless a
style of the same name lies beside it. Views have their own folder, since users' programs list a product's
folder and open all that is in it.
"""

from dataclasses import dataclass
from xml.sax.saxutils import escape

import numpy as np

from tilewatch.compositing.variables import BACKSCATTER, VARIABLES, WATCHABLE, Variable
from tilewatch.granules.grid import Grid
from tilewatch.outputs import COMPOSITE, MAPS, RADAR, TRUE_COLOUR
from tilewatch.ramps import SEQUENCE

# Most land reflects under a quarter of visible light, and forest a tenth of that, which the gamma lifts.
_WHITE, _GAMMA = 0.25, 1.6


@dataclass(frozen=True)
class Style:
    """The limits are the same for every date, so that colours can be compared through time."""

    bands: tuple[str, ...]
    low: float
    high: float
    ramp: tuple[str, ...] = SEQUENCE


def style_of(name: str, bands: list[str]) -> Style | None:
    """`name` is a raster's path among the tile's products. None if no band stands for the whole file.

    >>> style_of("composite/2021-05-01.tif", ["blue", "green", "red", "flag"]).bands
    ('red', 'green', 'blue')
    >>> style_of("trend/lst_day.tif", ["slope", "p"]).high
    0.4
    """
    if COMPOSITE.subject_of(name) is not None:
        if set(TRUE_COLOUR) <= set(bands):
            return Style(TRUE_COLOUR, 0, _WHITE)
        return next((Style((e,), *VARIABLES[e].colours) for e in ("ndvi", *VARIABLES) if e in bands), None)
    if RADAR.subject_of(name) is not None:
        return next(Style((e,), *own.colours) for e, own in BACKSCATTER.items() if e in bands)
    for output in MAPS:
        subject = output.subject_of(name)
        band = output.band(output.view)
        if subject is not None and band and band.colours and band.name in bands:
            return Style((band.name,), *band.colours(WATCHABLE.get(subject, Variable(subject, subject))))
    return None


def virtual_raster(name: str, bands: list[str], grid: Grid, style: Style) -> str:
    """GDAL's VRT format, for a file in a folder just below the tile's products."""
    sources = "".join(
        f'<VRTRasterBand dataType="Float32" band="{number}"><Description>{band}</Description>'
        "<NoDataValue>nan</NoDataValue><SimpleSource>"
        f'<SourceFilename relativeToVRT="1">../{escape(name)}</SourceFilename>'
        f"<SourceBand>{bands.index(band) + 1}</SourceBand></SimpleSource></VRTRasterBand>"
        for number, band in enumerate(style.bands, 1)
    )
    system = f"EPSG:{grid.epsg}" if grid.epsg else escape(grid.wkt)
    corner = ",".join(repr(float(each)) for each in grid.transform.to_gdal())
    return (
        f'<VRTDataset rasterXSize="{grid.width}" rasterYSize="{grid.height}">'
        f"<SRS>{system}</SRS><GeoTransform>{corner}</GeoTransform>{sources}</VRTDataset>\n"
    )


def qgis_style(style: Style) -> str:
    """QGIS's QML format, for the virtual raster."""
    pipe = _true_colour(style) if style.bands == TRUE_COLOUR else _ramp(style)
    return f'<qgis version="3.22" styleCategories="Symbology"><pipe>{pipe}</pipe></qgis>\n'


def _true_colour(style: Style) -> str:
    stretches = "".join(
        f"<{colour}ContrastEnhancement><minValue>{style.low}</minValue><maxValue>{style.high}</maxValue>"
        f"<algorithm>StretchToMinimumMaximum</algorithm></{colour}ContrastEnhancement>"
        for colour in TRUE_COLOUR
    )
    return (
        '<rasterrenderer type="multibandcolor" opacity="1" redBand="1" greenBand="2" blueBand="3">'
        f'{stretches}</rasterrenderer><brightnesscontrast gamma="{_GAMMA}"/>'
    )


def _ramp(style: Style) -> str:
    values = np.linspace(style.low, style.high, len(style.ramp)).round(6)
    stops = "".join(
        f'<item value="{value:g}" label="{value:g}" color="{colour}" alpha="255"/>'
        for value, colour in zip(values, style.ramp, strict=True)
    )
    return (
        '<rasterrenderer type="singlebandpseudocolor" opacity="1" band="1"'
        f' classificationMin="{style.low:g}" classificationMax="{style.high:g}"><rastershader>'
        f'<colorrampshader colorRampType="INTERPOLATED" minimumValue="{style.low:g}"'
        f' maximumValue="{style.high:g}">{stops}</colorrampshader></rastershader></rasterrenderer>'
    )
