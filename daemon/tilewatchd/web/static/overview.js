// The first page: its filters, and keeping it fresh.

import { byId, omitBlanks, onReturn } from "./dom.js";

const form = byId("filters");
omitBlanks(form);
if (matchMedia("(min-width: 901px)").matches) byId("sift").open = true;
for (const menu of form.querySelectorAll("select")) menu.onchange = () => form.requestSubmit();

// Each minute, but never under someone's hands; and on the way back from an alert, which may have been marked.
const typed = () => [...form.querySelectorAll("input")].some((each) => each.value !== each.defaultValue);
setInterval(() => form.contains(document.activeElement) || typed() || location.reload(), 60e3);
onReturn(() => location.reload());
