"""The products and their STAC catalog, with range requests."""

import os
from contextlib import ExitStack
from pathlib import Path

from flask import Blueprint, Response, abort, request
from werkzeug.wsgi import wrap_file

from tilewatchd.queries.maps import product_path
from tilewatchd.store.catalog import MEDIA_TYPES
from tilewatchd.web.site import site

routes = Blueprint("files", __name__)


def require_product(name: str) -> Path:
    path = product_path(site().config.state_dir, name)
    return path or abort(404, "there is no such product: /products/catalog.json lists them")


@routes.get("/products/<path:name>")
def product(name: str) -> Response:
    path = require_product(name)
    with ExitStack() as stack:
        # The size is the open file's, since the daemon may replace the product at any moment.
        file = stack.enter_context(path.open("rb"))
        status = os.fstat(file.fileno())
        body = wrap_file(request.environ, file)
        response = Response(body, mimetype=MEDIA_TYPES[path.suffix], direct_passthrough=True)
        response.content_length = status.st_size
        response.set_etag(f"{status.st_mtime_ns:x}-{status.st_size:x}")
        response.make_conditional(request, accept_ranges=True, complete_length=status.st_size)
        stack.pop_all()
    return response
