// Walks through the latest round. While paused, it holds that round still.

import { showBits } from "./bits.js";
import { byId, calm, count, html, say, scaled } from "./dom.js";
import { story } from "./story.js";

const STEP_MILLISECONDS = 4000;
const NAMES = { alice: "Alice", bob: "Bob", channel: "channel" };
// In percent of the stage, as in figures.css.
const PLACES = { alice: [12, 76], bob: [88, 76], channel: [50, 20] };

let latest = null;
let shown = null;
let steps = [];
let cursor = 0;
let paused = false;
let timer;

const route = (step) => `${NAMES[step.sender]} → ${NAMES[step.receiver]}`;
const name = (step) => step.type.replaceAll("_", " ") + (step.times > 1 ? ` ×${step.times}` : "");
const tone = (step) => (step.type === "abort" ? "bad" : step.sender);
const number = (step) => step.step.replace("-", "–");

export function follow(round) {
  latest = round;
  if (paused || !round || round.finished === shown?.finished) return;
  const earlier = shown;
  shown = round;
  steps = story(round);
  byId("messages").replaceChildren(...steps.map(row));
  showBits(round);
  const title = `round ${count(round.round)}, ${round.outcome.replace("_", " ")}`;
  for (const node of document.querySelectorAll(".round-name")) node.textContent = title;
  say("method", [title, round.protocol, round.code].filter(Boolean).join(" · "));
  const isFirstAbort = round.outcome === "aborted" && earlier?.outcome !== "aborted";
  if (isFirstAbort) go(steps.length - 1);
  else if (round.outcome !== earlier?.outcome || cursor >= steps.length) go(0);
  else describe();
}

function row(step, index) {
  const item = html(
    "li",
    tone(step),
    html("span", "step", number(step)),
    html("span", "route", route(step)),
    html("span", "name", html("b", "", name(step)), html("span", "aside", scaled(step.bytes, "B"))),
    html("span", "sentence", step.sentence),
  );
  item.addEventListener("click", () => hold(index));
  return item;
}

function go(index) {
  if (!steps.length) return;
  cursor = (index + steps.length) % steps.length;
  describe();
  const { sender, receiver } = steps[cursor];
  const [from, to] = [PLACES[sender], PLACES[receiver]];
  const at = (share) => ({
    left: `${from[0] + share * (to[0] - from[0])}%`,
    top: `${from[1] + share * (to[1] - from[1])}%`,
  });
  const packet = byId("packet");
  Object.assign(packet.style, at(0.5));
  for (const flight of packet.getAnimations()) flight.cancel();
  if (!calm.matches && !paused) {
    const stops = [at(0), { ...at(0.45), offset: 0.2 }, { ...at(0.55), offset: 0.8 }, at(1)];
    packet.animate(stops, STEP_MILLISECONDS);
  }
  clearTimeout(timer);
  if (!paused) timer = setTimeout(() => go(cursor + 1), STEP_MILLISECONDS);
}

function describe() {
  const step = steps[cursor];
  const place = step.step === "-" ? "" : `Step ${number(step)} · `;
  say("caption-head", `${place}${route(step)} · ${name(step)} · ${scaled(step.bytes, "B")}`);
  say("caption-text", step.sentence);
  say("packet", name(step));
  byId("caption").className = byId("packet").className = tone(step);
  for (const role in NAMES) byId(role).classList.toggle("speaking", role === step.sender);
  for (const [index, item] of [...byId("messages").children].entries()) {
    item.ariaCurrent = index === cursor ? "step" : null;
  }
}

function setPaused(value) {
  paused = value;
  say("pause", paused ? "Resume" : "Pause");
  byId("caption").ariaLive = paused ? "polite" : "off";
}

function hold(index) {
  if (!shown) return;
  setPaused(true);
  go(index);
}

byId("previous").addEventListener("click", () => hold(cursor - 1));
byId("next").addEventListener("click", () => hold(cursor + 1));
byId("pause").addEventListener("click", () => {
  setPaused(!paused);
  follow(latest);
  go(cursor);
});
