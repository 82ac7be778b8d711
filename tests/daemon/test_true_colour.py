"""An alert's pictures before and after, and its e-mail."""

import io

import numpy as np
from matplotlib.image import imread

from kit import forest
from kit.granules import write_tiff
from kit.real import only
from tilewatchd.config.loading import load_config
from tilewatchd.queries.before_after import before_and_after
from tilewatchd.store.state import read_state


def test_an_email_shows_the_same_season_before_and_after_and_opens_in_a_map(project, mail_server):
    """The stand is felled in May 2019, and is hidden in May 2018."""
    for number in range(18, 46):
        red, nir = forest.image(number)
        bands = np.stack([red, nir, np.full_like(red, 600), np.full_like(red, 300)])
        if number == 28:
            bands[:, :5, :5] = -1
        write_tiff(project.inbox / f"{forest.date_of(number)}.tif", bands, nodata=-1)
    inbox, notifier = mail_server("none")
    product = forest.PRODUCT.replace("nir = 2", "nir = 2, green = 3, blue = 4")
    tile = forest.TILE + only("composite", "breaks") + "screening.enabled = false"
    project.configure(forest.SOURCE, product, tile, notifier).run()

    (alert,) = project.ask("alerts")
    with read_state(project.state) as state:
        pair = before_and_after(state, load_config(project.config).tile("t"), alert)
    assert list(map(pair.caption, pair.images)) == ["Before: 2018-04-15", "After: 2019-05-15"]
    ((_, message),) = inbox
    page = message.get_body(("html",)).get_content()
    assert 'alt="Before: 2018-04-15"' in page and 'href="geo:41.55' in page
    assert "maps/search/?api=1&query=41.55" in message.get_body(("plain",)).get_content()
    pictures = [each.get_content() for each in message.walk() if each.get_content_type() == "image/png"]
    before, after, _ = (imread(io.BytesIO(each)) for each in pictures)
    red, green = np.transpose([before[200, 100, :2], after[200, 100, :2], after[360, 300, :2]])
    assert (red > green).tolist() == [False, True, False], "only the felled stand has turned brown"
