// The latest round's ε, the sum over all rounds and what they assume, or why there is none.

import { byId, html, say, scaled, scientific } from "./dom.js";

const MEANING =
  "ε bounds the chance that the key is not a perfect one: unequal at the two ends, or partly known to Eve. " +
  "An aborted attempt adds to the sum too.";
const UNSETTLED = "The first calibration that lets the link make key settles whether that key has an ε.";
const KEPT = " The link pauses before it would make key without one.";
const APART = " Here each protocol has its own key, so no other loses its ε.";

// Rounded up, since it is a bound.
const bound = (epsilon) => `ε = ${scientific(epsilon, Math.ceil)}`;

function showAssumptions(all, latest) {
  // The sum rests on those of an earlier source too.
  const lines = all.map((line) => (latest.length && !latest.includes(line) ? `In earlier rounds: ${line}` : line));
  byId("assumed").hidden = !lines.length;
  if (byId("assumptions").textContent === lines.join("")) return;
  byId("assumptions").replaceChildren(...lines.map((line) => html("li", "", line)));
}

// The figure for the latest round, and a note on it.
function standing({ alice, round, switch: canSwitch }) {
  const why = round?.why_no_epsilon ?? alice.why_no_epsilon;
  if (why) return ["No ε", `Why not: ${why.replaceAll("`", "")}.${canSwitch ? APART : ""}`];
  if (!alice.has_epsilon) return ["Not settled", UNSETTLED];
  const figure = round?.epsilon ? bound(round.epsilon) : round ? "No key at stake" : "–";
  return [figure, MEANING + (alice.traits.needs_epsilon ? "" : KEPT)];
}

export function showEpsilon(view) {
  const { alice, round } = view;
  if (!alice) return;
  const [figure, note] = standing(view);
  say("epsilon-round", figure);
  say("epsilon-note", note);
  byId("epsilon-all").hidden = !alice.epsilon_sum;
  say("epsilon-sum-name", alice.has_epsilon ? "Sum of all rounds with an ε" : "Earlier rounds with an ε");
  say("epsilon-sum", bound(alice.epsilon_sum));
  showAssumptions(alice.assumptions, round?.assumptions ?? []);
  const unproven = alice.has_epsilon && alice.pool_bits_without_epsilon;
  say("epsilon-pool", unproven ? `The pool still holds ${scaled(unproven, "bit")} of earlier key with no\u00a0ε.` : "");
}
