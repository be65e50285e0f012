// The protocol, source and attack, the sliders, the box that keeps the link busy, and the button that draws a key.

import { byId, call, percent, protocolOf, say, sourceOf, svg } from "./dom.js";

// Each slider's steps in one unit of its condition: percent, or kilometres.
const SLIDERS = { distance: 1, eve: 100, qber: 100, loss: 100 };
const PROTOCOLS = {
  original: "It spends preshared key κ first, and never checks the result.",
  improved: "It spends preshared key κ only on blocks that pass its checks.",
  "finite-key": "It needs no κ, and hashes away what Eve may know.",
};
const SWITCHED = "Compare the first two at 8% noise.";
const SOURCES = {
  qubit: "One photon a signal, as in the paper.",
  decoy: "A pulse may hold several photons, so Alice mixes in weaker decoys. Only finite-key takes them.",
};
const HOW_TO_SWITCH = {
  qubit: 'For pulses, set source = "decoy" in Alice’s config and restart her.',
  decoy: 'For qubits, set source = "qubit" and no intensities in both parties’ configs, and restart them.',
};
const ATTACKS = {
  "qubit intercept": "Eve measures and resends, and spoils one in four. Only laser pulses can be split.",
  "qubit split": "A single qubit has no photon to spare, so Eve gets nothing. Choose Intercept.",
  "decoy intercept": "Eve measures and resends her share of the pulses, and spoils one in four.",
  "decoy split": "Eve keeps spare photons and blocks single ones. She adds no errors, but needs loss to hide in: try 50 km.",
};
const DRAW_HINT = "An application asks Alice for 256 bits, and another collects them from Bob by their ID.";
const NOTHING_TO_DRAW = "The original protocol cannot tell whether its keys match, so none is handed out.";

let poolIsFull = false;
let unsent = new Map();
let isSending = false;
let lastSent = 0;

function label(name, value) {
  const text = name === "distance" ? `${+value.toFixed(1)} km` : percent(value, 2);
  say(`${name}-value`, text);
  byId(name).ariaValueText = text;
}

function showChoice(name, chosen, isOffered) {
  for (const radio of byId(name).elements) {
    radio.checked = radio.value === chosen;
    radio.disabled = !isOffered(radio.value);
  }
}

function showChoices(view) {
  const [source, attack] = [sourceOf(view), view.conditions?.attack];
  const protocol = protocolOf(view);
  for (const [name, chosen] of Object.entries({ protocol, source })) {
    // With none chosen, the one that failed can be tried again.
    showChoice(name, view.switch?.failure ? null : chosen, (each) => view.switch || each === chosen);
  }
  say("protocol-hint", protocol ? `${PROTOCOLS[protocol]} ${view.switch ? SWITCHED : "The configs set it."}` : "");
  showChoice("attack", attack, (each) => attack && (each !== "split" || source === "decoy"));
  say("source-hint", source ? `${SOURCES[source]} ${view.switch ? "" : HOW_TO_SWITCH[source]}` : "");
  say("eve-hint", ATTACKS[`${source} ${attack}`] ?? "");
  if (!view.conditions) return;
  const decibels = +(view.conditions.distance * view.conditions.attenuation).toFixed(1);
  const limit = source === "decoy" ? "Far out, dark counts drown the pulses." : "Ideal detectors set no limit.";
  say("distance-hint", `${decibels} dB of fibre. ${limit}`);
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

function change(route, changes) {
  send(route, changes);
  // A resting link would show nothing of the change.
  if (poolIsFull && !byId("busy").checked) keepBusy(true);
}

// `asked` is when the view was requested: an older one would pull a slider back.
export function showControls(view, asked) {
  poolIsFull = view.pool_is_full;
  const isUnverified = view.alice?.traits.verifies_key === false;
  byId("draw").disabled = isUnverified;
  say("draw-hint", isUnverified ? NOTHING_TO_DRAW : DRAW_HINT);
  if (isSending || asked < lastSent) return;
  byId("busy").checked = view.keep_busy;
  showChoices(view);
  for (const [name, steps] of Object.entries(SLIDERS)) {
    const slider = byId(name);
    slider.disabled = !view.conditions;
    if (!view.conditions) continue;
    slider.max = Math.max(slider.max, steps * view.conditions[name]);
    slider.value = steps * view.conditions[name];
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

for (const [name, steps] of Object.entries(SLIDERS)) {
  byId(name).addEventListener("input", ({ target }) => {
    label(name, target.value / steps);
    change("conditions", { [name]: target.value / steps });
  });
}
for (const name of ["protocol", "source"]) {
  byId(name).addEventListener("change", ({ target }) => change(name, { [name]: target.value }));
}
byId("attack").addEventListener("change", ({ target }) => change("conditions", { attack: target.value }));
byId("busy").addEventListener("change", ({ target }) => keepBusy(target.checked));
byId("wake").addEventListener("click", () => {
  keepBusy(true);
  byId("busy").focus();
});
byId("draw").addEventListener("click", draw);
