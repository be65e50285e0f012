// The sliders, the switch that keeps the link busy, and the button that draws a key.

import { byId, call, percent, say, svg } from "./dom.js";

const CONDITIONS = ["eve", "qber", "loss"];
const DRAW_HINT = "An application asks Alice for 256 bits, and another collects them from Bob by their ID.";
const NOTHING_TO_DRAW = "The original protocol cannot tell whether its keys match, so none is handed out.";

let poolIsFull = false;
let unsent = new Map();
let isSending = false;
let lastSent = 0;

function label(name, rate) {
  say(`${name}-value`, percent(rate, 2));
  byId(name).ariaValueText = percent(rate, 2);
}

// One request at a time, so that a drag ends on its last value.
async function send(route, changes) {
  unsent.set(route, { ...unsent.get(route), ...changes });
  if (isSending) return;
  isSending = true;
  say("control-error", "");
  while (unsent.size) {
    const requests = unsent;
    unsent = new Map();
    for (const request of requests) {
      await call(...request).catch((error) => say("control-error", `Not changed: ${error.message}.`));
    }
  }
  isSending = false;
  lastSent = performance.now();
}

function keepBusy(wanted) {
  byId("busy").checked = wanted;
  send("busy", { keep_busy: wanted });
}

// `asked` is when the view was requested: an older one would pull a slider back.
export function showControls(view, asked) {
  poolIsFull = view.pool_is_full;
  const isOriginal = view.round?.protocol === "original";
  byId("draw").disabled = isOriginal;
  say("draw-hint", isOriginal ? NOTHING_TO_DRAW : DRAW_HINT);
  if (isSending || asked < lastSent) return;
  byId("busy").checked = view.keep_busy;
  for (const name of CONDITIONS) {
    const slider = byId(name);
    slider.disabled = !view.conditions;
    if (!view.conditions) continue;
    slider.max = Math.max(slider.max, 100 * view.conditions[name]);
    slider.value = 100 * view.conditions[name];
    label(name, view.conditions[name]);
  }
}

function showCopy(role, hex) {
  say(`${role}-key`, hex);
  const bits = [...BigInt(`0x${hex}`).toString(2).padStart(4 * hex.length, "0")];
  const cells = bits.map((bit, i) => (bit === "1" ? `M${i % 16} ${i >> 4}h1v1h-1z` : ""));
  byId(`${role}-picture`).replaceChildren(svg("path", { d: cells.join("") }));
}

async function draw() {
  try {
    const key = await call("draw", {});
    showCopy("alice", key.alice);
    showCopy("bob", key.bob);
    byId("copies").hidden = false;
    const id = key.key_ID.slice(0, 8);
    if (key.alice === key.bob) say("verdict", `✓ The two copies of key ${id} match, in all 256 bits.`, "good");
    else say("verdict", `✗ The two copies of key ${id} differ.`, "bad");
  } catch (error) {
    byId("copies").hidden = true;
    say("verdict", `No key: ${error.message}.`, "bad");
  }
}

for (const name of CONDITIONS) {
  byId(name).addEventListener("input", ({ target }) => {
    label(name, target.value / 100);
    send("conditions", { [name]: target.value / 100 });
    // A resting link would show nothing of the change.
    if (poolIsFull && !byId("busy").checked) keepBusy(true);
  });
}
byId("busy").addEventListener("change", ({ target }) => keepBusy(target.checked));
byId("wake").addEventListener("click", () => {
  keepBusy(true);
  byId("busy").focus();
});
byId("draw").addEventListener("click", draw);
