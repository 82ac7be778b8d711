"""The table of built-in products."""

from tilewatch.granules import hls, landsat, modis, sentinel1, sentinel2, viirs
from tilewatch.granules.product import Product

PRODUCTS: dict[str, Product] = {
    product.name: product
    for product in (
        *modis.PRODUCTS,
        *viirs.PRODUCTS,
        landsat.PRODUCT,
        *hls.PRODUCTS,
        sentinel2.PRODUCT,
        *sentinel1.PRODUCTS,
    )
}


def find_product(name: str) -> Product | None:
    """In any letter case."""
    return next((each for each in PRODUCTS.values() if each.name.lower() == name.lower()), None)
