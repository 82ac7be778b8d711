"""The table of built-in products."""

from tilewatch.granules import modis
from tilewatch.granules.product import Product

PRODUCTS: dict[str, Product] = {product.name: product for product in modis.PRODUCTS}
