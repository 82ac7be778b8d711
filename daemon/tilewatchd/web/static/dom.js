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

export const downloadName = (name) => `${document.body.dataset.tile}-${name.replaceAll("/", "-")}`;

export async function getJson(url, options) {
  const response = await fetch(url, options).catch(() => null);
  const body = await response?.json().catch(() => null);
  if (response?.ok && body !== null) return body;
  throw Object.assign(new Error(body?.error ?? "tilewatch did not answer"), { status: response?.status });
}

// Gives a function whose requests end in `show`, with the answer or the error, unless a later one has been made.
export function latestJson(show) {
  let latest;
  return async (url) => {
    const own = (latest = Symbol());
    const [answer, error] = url ? await getJson(url).then((body) => [body], (failure) => [null, failure]) : [];
    if (own === latest && url) show(answer, error);
  };
}

// Going back shows a page as it was left.
export function onReturn(refresh) {
  addEventListener("pageshow", (event) => {
    if (event.persisted || performance.getEntriesByType("navigation")[0]?.type === "back_forward") refresh();
  });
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
