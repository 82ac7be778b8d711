"""Users' files of polygons, written by GDAL."""

import numpy as np
import pyogrio.raw
import shapely

UTM = "EPSG:32631"


def cells(top, left, rows, columns):
    """A box on the pixels of `kit.granules.write_tiff`."""
    x, y = 500_000 + 30 * left, 4_600_000 - 30 * top
    return shapely.box(x, y - 30 * rows, x + 30 * columns, y)


def write_shapes(path, named, crs=UTM, field="name", **options):
    """`named` has pairs of a name and a shape."""
    names, shapes = zip(*named, strict=True)
    kind = "Polygon" if path.suffix == ".shp" else "Unknown"
    options |= {"driver": "KML"} if path.suffix == ".kml" else {}
    columns = [np.array(names, object)]
    pyogrio.raw.write(path, shapely.to_wkb(shapes), columns, [field], geometry_type=kind, crs=crs, **options)
    return path
