// Small helpers. Text only ever enters the page as text nodes.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

// From the origin, since fetch refuses an address that inherits a login.
export const absolute = (relative) => new URL(relative, location.origin + location.pathname);

export function address(shelf, path = "", query = {}) {
  const url = absolute(`../${shelf}/${encodeURIComponent(document.body.dataset.tile)}${path}`);
  url.search = new URLSearchParams(query);
  return url.href;
}

export async function getJson(url, options) {
  const response = await fetch(url, options);
  const body = await response.json();
  if (!response.ok) throw new Error(body.error);
  return body;
}

// Keeps the addresses that a form leads to short.
export function omitBlanks(form) {
  form.addEventListener("formdata", ({ formData }) => {
    for (const [name, value] of [...formData]) if (!value) formData.delete(name);
  });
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
