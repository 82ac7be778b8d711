// The map's view, kept in the page's address so that it can be shared and reloaded.

function numbers(text, count) {
  const values = text?.split(",").map((each) => Number.parseFloat(each)) ?? [];
  return values.length === count && values.every(Number.isFinite) ? values : null;
}

// Whatever is missing or mangled is null.
export function readBookmark() {
  const given = new URLSearchParams(location.hash.slice(1));
  const [view, pixel, zone] = [numbers(given.get("view"), 3), numbers(given.get("pixel"), 2), given.get("zone")];
  const days = given.get("date")?.split("/").slice(0, 2);
  return {
    layer: given.get("layer"),
    days: days?.every((each) => /^\d{4}-\d\d-\d\d$/.test(each) && !Number.isNaN(Date.parse(each))) ? [days[0], days.at(-1)] : null,
    view: view?.[2] > 0 ? view : null,
    place: zone ? { zone } : pixel && { column: Math.floor(pixel[0]), row: Math.floor(pixel[1]) },
    stretch: given.has("stretch"),
  };
}

export function writeBookmark({ layer, days, view, place, stretch }) {
  const kept = {
    layer,
    date: [...new Set(days)].join("/"),
    view: view.map((each) => +each.toFixed(2)).join(),
    pixel: place && !place.zone && `${place.column},${place.row}`,
    zone: place?.zone,
    stretch: stretch && "on",
  };
  const text = new URLSearchParams(Object.entries(kept).filter(([, value]) => value)).toString();
  history.replaceState(null, "", `${location.href.split("#")[0]}#${text.replaceAll("%2F", "/").replaceAll("%2C", ",")}`);
}
