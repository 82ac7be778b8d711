// Finding a zone by its name, or a pixel by its coordinates.

import { address, byId, element, latestJson } from "./dom.js";

const MOST_OFFERED = 12;
const plain = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase().trim();

export function startSearch(zones, goTo) {
  const say = (...children) => byId("found").replaceChildren(...children);
  const go = (place) => {
    say();
    goTo(place);
  };
  const ask = latestJson((place, error) => (error ? say(element("span", { className: "bad" }, error.message)) : go(place)));
  const names = zones.map((each) => each.name).sort();
  byId("zone-names").append(...names.map((name) => new Option(name, name)));
  if (!names.length) byId("sought").placeholder = "Latitude and longitude";

  byId("search").onsubmit = (event) => {
    event.preventDefault();
    const text = byId("sought").value.trim();
    const alike = text ? names.filter((name) => plain(name).includes(plain(text))) : [];
    const whole = alike.find((name) => name === text) ?? alike.find((name) => plain(name) === plain(text));
    ask(text && !alike.length ? address("pictures/tiles", "/place.json", { text }) : null);
    if (whole || alike.length === 1) return go({ zone: whole ?? alike[0] });
    const offer = (zone) => element("button", { type: "button", onclick: () => go({ zone }) }, zone);
    const more = alike.length > MOST_OFFERED ? [`and ${alike.length - MOST_OFFERED} more`] : [];
    say(...alike.slice(0, MOST_OFFERED).map(offer), ...more);
  };
}
