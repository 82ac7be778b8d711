// Small helpers. Text only ever enters the page as text nodes.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

// From the origin, since fetch refuses an address that inherits a login.
export function address(shelf, path = "", query = {}) {
  const tile = encodeURIComponent(byId("name").textContent);
  const url = new URL(`../${shelf}/${tile}${path}`, location.origin + location.pathname);
  url.search = new URLSearchParams(query);
  return url.href;
}

export async function getJson(url) {
  const response = await fetch(url);
  const body = await response.json();
  if (!response.ok) throw new Error(body.error);
  return body;
}

// One request at a time for each picture, so that a dragged slider cannot queue hundreds.
export function showPicture(image, url) {
  image.dataset.wanted = url;
  if (!image.complete || image.src === url) return;
  image.onload = image.onerror = () => showPicture(image, image.dataset.wanted);
  image.classList.add("loading");
  image.src = url;
}

export function degrees([lon, lat], digits = 3) {
  const part = (value, signs) => `${Math.abs(value).toFixed(digits)}°${signs[+(value < 0)]}`;
  return `${part(lat, "NS")} ${part(lon, "EW")}`;
}

// The largest of 1, 2, 5, 10, 20 and so on that is no more than the value.
export function roundDown(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([5, 2].find((step) => step * power <= value) ?? 1);
}
