// What is known of the chosen pixel or zone: the value on the map that is shown, and its series.

import { address, byId, degrees, downloadName, element, latestJson } from "./dom.js";
import { fullTitle, mapQuery } from "./layers.js";
import { drawSeries } from "./series.js";

export class Reading {
  // `onset` is an alert's date, and `choose` hears of a date that is clicked in the series.
  constructor(onset, choose) {
    Object.assign(this, { onset, choose });
    this.askValue = latestJson((words, error) => this.#showValue(words, error));
    this.askSeries = latestJson((answer, error) => this.#showSeries(answer, error));
    addEventListener("resize", () => this.#draw());
  }

  // `first` is the first day of the map's `date`. A layer that is of no variable has the series of `variable`.
  show(place, layer, date, first, variable) {
    Object.assign(this, { date, first });
    // What belongs to another pixel, or to another map, goes at once.
    byId("shown").textContent = layer ? fullTitle(layer) : "";
    Object.assign(byId("value"), { className: "quiet", textContent: layer ? "Reading…" : "" });
    if (layer) this.askValue(address("pictures/tiles", "/value.json", { ...place, ...mapQuery(layer, date) }));
    const of = layer?.group === "Condition" ? { layer: layer.id } : { variable: layer?.variable ?? variable };
    const url = address("api/tiles", "/series", { ...place, ...of });
    if (url !== this.url) {
      Object.assign(this, { url, answer: null });
      Object.assign(byId("pixel"), { className: "", textContent: "Reading the series…" });
      Object.assign(byId("series-link"), { href: url, download: downloadName(`${of.layer ?? of.variable}-series.json`) });
      this.askSeries(url);
    }
    this.studyOf = layer?.group === "RPV" ? "/rpv" : place.zone ? "/changes" : null;
    this.#draw();
  }

  #showValue(words, error) {
    const textContent = error ? `The value did not load: ${error.message}.` : [this.date, words].filter(Boolean).join(": ");
    Object.assign(byId("value"), { className: error ? "bad" : "", textContent });
  }

  #showSeries(answer, error) {
    if (error) {
      this.url = null; // so that the same pixel can be tried again
      Object.assign(byId("pixel"), { className: "bad", textContent: `The series did not load: ${error.message}.` });
    }
    this.answer = answer;
    this.#draw();
  }

  #draw() {
    const { answer, onset, choose } = this;
    if (!answer) return byId("series").replaceChildren();
    const where = answer.zone ? `in ${answer.zone}` : `at ${degrees([answer.lon, answer.lat], 4)}`;
    const href = address("tiles", this.studyOf ?? "", { place: answer.zone ?? `${answer.lat},${answer.lon}` });
    const more = element("a", { className: "action", href }, this.studyOf === "/rpv" ? "RPV here ›" : "Change points ›");
    const seasons = element("a", { className: "action", href: address("tiles", "/seasons", { place: answer.zone }) }, "Seasons ›");
    byId("pixel").replaceChildren(`${answer.title} ${where} `, this.studyOf ? more : "", ...(answer.zone ? [" ", seasons] : []));
    drawSeries(byId("series"), answer.series, { date: this.first, onset, choose, limits: answer.limits });
  }
}
