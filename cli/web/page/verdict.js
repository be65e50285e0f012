// What the link is doing, in a headline.

import { percent, sourceOf } from "./dom.js";

const NAMES = { alice: "Alice", bob: "Bob", channel: "the channel" };
const RESTING =
  "The pool is full, so the link rests until an application draws key. " +
  "Keeping it busy draws some and throws it away. Changing the link does the same.";
const STRANDED = "No preshared key is left to pay for tags. Add some with qke preshare add.";

// Her attack, unless she is away or it cannot touch this source.
export function eveAtWork(view) {
  const { eve, attack } = view.conditions ?? {};
  return eve && (attack !== "split" || sourceOf(view) === "decoy") ? attack : null;
}

function aborted({ reason, detail, qber }, attack) {
  if (reason === "decoy_check") {
    const finding = attack === "split" ? "The decoys catch Eve" : "The decoys click too seldom";
    return [`${finding}, at only ${percent(qber)} errors`, "bad"];
  }
  if (detail.includes("beyond its reach")) return ["Beyond its reach: the link idles", "wait"];
  if (reason !== "too_many_errors") return [`Aborted: ${reason.replaceAll("_", " ")}`, "bad"];
  return [attack === "intercept" ? "Eve is caught: rounds abort" : "Too noisy: rounds abort", "bad"];
}

// The headline, its tone, a longer notice where one is needed, and whether key may be drawn off.
export function verdict(view) {
  if (view.switch?.failure) return ["Alice has stopped", "bad", `${view.switch.failure}. Choose a source to start her again.`];
  if (view.switch && view.switch.source !== view.alice?.source) return ["Starting Alice", "wait"];
  const [down] = Object.entries(view.problems);
  if (down) return [`Waiting for ${NAMES[down[0]]}`, "wait", `No contact with ${NAMES[down[0]]} (${down[1]}).`];
  const [missing] = [...view.alice.missing, ...view.bob.missing];
  if (missing) return [missing === "peer" ? "Alice and Bob are not connected" : "Connecting to the channel", "wait"];
  if (view.alice.needs_preshared_key) return ["Resting: no preshared key", "bad", STRANDED];
  if (view.pool_is_full && !view.keep_busy) return ["Resting: the pool is full", "wait", RESTING, true];
  if (view.round && view.round_is_stale) return ["Changed: awaiting the next round", "wait"];
  const [{ outcome, traits }, attack] = [view.round ?? {}, eveAtWork(view)];
  if (outcome === "aborted") return aborted(view.round, attack);
  if (outcome !== "committed") return ["Learning the error rate", "wait"];
  if (!traits.verifies_key) return ["Making unverified key", "good"];
  if (!attack) return ["Making key", "good"];
  return [`Making key: ${traits.uses_paper_codes ? "Eve is below the threshold" : "Eve’s share is hashed away"}`, "good"];
}
