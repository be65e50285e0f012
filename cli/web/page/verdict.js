// What the link is doing, in a headline. It says only what Alice and Bob can know, so it never
// looks at the channel's conditions: to them, Eve and noise are the same.

import { percent } from "./dom.js";

const NAMES = { alice: "Alice", bob: "Bob", channel: "the channel" };
const RESTING =
  "The pool is full, so the link rests until an application draws key. " +
  "Keeping it busy draws some and throws it away. Changing the link does the same.";
const BURNT = "The original protocol never replaces what it spends, and has stopped just short of the end.";
const AFRESH = " It gets a new supply whenever you switch to it.";

function aborted({ reason, detail, qber }) {
  if (reason === "decoy_check") return [`The decoys click too seldom, at only ${percent(qber)} errors`, "bad"];
  if (detail.includes("beyond its reach")) return ["Beyond its reach: the link idles", "wait"];
  if (reason === "too_many_errors") return ["Too many errors, from noise or Eve: rounds abort", "bad"];
  if (reason === "syndrome_check") return ["No block decodes: rounds abort", "bad"];
  return [`Aborted: ${reason.replaceAll("_", " ")}`, "bad"];
}

// The headline, its tone, a longer notice where one is needed, and whether key may be drawn off.
export function verdict(view) {
  if (view.switch?.failure) {
    return ["The link has stopped", "bad", `${view.switch.failure}. Choose a protocol or a source to start it again.`];
  }
  const isStarting = view.switch && ["protocol", "source"].some((name) => view.switch[name] !== view.alice?.[name]);
  if (isStarting) return ["Starting Alice and Bob", "wait"];
  const [down] = Object.entries(view.problems);
  if (down) return [`Waiting for ${NAMES[down[0]]}`, "wait", `No contact with ${NAMES[down[0]]} (${down[1]}).`];
  const [missing] = [...view.alice.missing, ...view.bob.missing];
  if (missing) return [missing === "peer" ? "Alice and Bob are not connected" : "Connecting to the channel", "wait"];
  if (view.alice.needs_preshared_key) return ["Resting: too little preshared key", "bad", `Why: ${view.alice.why_preshared_key}.`];
  if (view.is_burnt_out) return ["Resting: the preshared key is burnt", "bad", BURNT + (view.switch ? AFRESH : "")];
  if (view.pool_is_full && !view.keep_busy) return ["Resting: the pool is full", "wait", RESTING, true];
  if (view.round && view.round_is_stale) return ["Changed: awaiting the next round", "wait"];
  const { outcome, traits } = view.round ?? {};
  if (outcome === "aborted") return aborted(view.round);
  if (outcome !== "committed") return ["Learning the error rate", "wait"];
  return [traits.verifies_key ? "Making key" : "Making unverified key", "good"];
}
