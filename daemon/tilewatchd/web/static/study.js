// A page of a paper's results: its form.

import { byId, omitBlanks } from "./dom.js";

const form = byId("asked");
if (form) {
  omitBlanks(form);
  for (const menu of form.querySelectorAll("select")) menu.onchange = () => form.requestSubmit();
  // Another place, or another product, may lack the date or the band that was chosen for this one.
  form.addEventListener("formdata", ({ formData }) => {
    const { place, product } = form.elements;
    if (place && place.value !== place.defaultValue) formData.delete("date");
    if (product && !product.selectedOptions[0].defaultSelected) formData.delete("band");
  });
}
