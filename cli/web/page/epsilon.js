// The latest round's ε, the sum over all rounds, and what they assume.

import { byId, html, say, scaled, scientific } from "./dom.js";

const MEANING =
  "ε bounds the chance that the key is not a perfect one: unequal at the two ends, or partly known to Eve. " +
  "An aborted attempt adds to the sum too.";
const NONE =
  "The paper’s protocols abort above an error threshold, but prove no bound for a key of finite length. " +
  "The finite-key protocol does, and laser pulses always use it.";

// Rounded up, since it is a bound.
const bound = (epsilon) => `ε = ${scientific(epsilon, Math.ceil)}`;

function showAssumptions(all, latest) {
  // The sum rests on those of an earlier source too.
  const lines = all.map((line) => (latest.length && !latest.includes(line) ? `In earlier rounds: ${line}` : line));
  byId("assumed").hidden = !lines.length;
  if (byId("assumptions").textContent === lines.join("")) return;
  byId("assumptions").replaceChildren(...lines.map((line) => html("li", "", line)));
}

export function showEpsilon({ alice, round }) {
  if (!alice) return;
  const hasBound = alice.has_epsilon;
  if (!hasBound) say("epsilon-round", "No ε");
  else say("epsilon-round", round?.epsilon ? bound(round.epsilon) : round ? "No key at stake" : "–");
  say("epsilon-note", hasBound ? MEANING : NONE);
  byId("epsilon-all").hidden = !alice.epsilon_sum;
  say("epsilon-sum-name", hasBound ? "Sum of all rounds with an ε" : "Earlier rounds with an ε");
  say("epsilon-sum", bound(alice.epsilon_sum));
  showAssumptions(alice.assumptions, round?.assumptions ?? []);
  const unproven = Object.values(alice.pool_by_protocol).reduce((sum, { bits, epsilon }) => sum + (epsilon ? 0 : bits), 0);
  say("epsilon-pool", hasBound && unproven ? `The pool still holds ${scaled(unproven, "bit")} of earlier key with no\u00a0ε.` : "");
}
