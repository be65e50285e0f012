// Asks the server for the link's state twice a second, and shows it.

import { showCharts } from "./charts.js";
import { showControls } from "./controls.js";
import { byId, call, count, percent, say, scaled } from "./dom.js";
import { follow } from "./walk.js";

const POLL_MILLISECONDS = 500;
const NAMES = { alice: "Alice", bob: "Bob", channel: "the channel" };
const RESTING =
  "The pool is full, so the link rests until an application draws key. " +
  "Keeping it busy draws some and throws it away. Moving a slider does the same.";

// The headline, its tone, and a longer notice where one is needed.
function verdict(view) {
  const [down] = Object.entries(view.problems);
  if (down) return [`Waiting for ${NAMES[down[0]]}`, "wait", `No contact with ${NAMES[down[0]]} (${down[1]}).`];
  const [missing] = [...view.alice.missing, ...view.bob.missing];
  if (missing) return [missing === "peer" ? "Alice and Bob are not connected" : "Connecting to the channel", "wait"];
  if (view.pool_is_full && !view.keep_busy) return ["Resting: the pool is full", "wait", RESTING, true];
  const { outcome, reason, protocol } = view.round ?? {};
  if (outcome === "committed") {
    if (protocol === "original") return ["Making unverified key", "good"];
    return [view.conditions.eve ? "Making key: Eve is below the threshold" : "Making key", "good"];
  }
  if (outcome !== "aborted") return ["Learning the error rate", "wait"];
  if (reason !== "too_many_errors") return [`Aborted: ${reason.replaceAll("_", " ")}`, "bad"];
  return [view.conditions.eve ? "Eve is caught: rounds abort" : "Too noisy: rounds abort", "bad"];
}

function showStatus([headline, tone, notice, canWake]) {
  say("status", headline, tone);
  say("notice-text", notice || "");
  byId("notice").hidden = !notice;
  byId("wake").hidden = !canWake;
  byId("stage").classList.toggle("running", tone !== "wait");
}

function showParties({ alice, bob, conditions }) {
  const notes = {
    alice: alice && scaled(alice.pool_bits, "bit"),
    bob: bob && scaled(bob.pool_bits, "bit"),
    channel: conditions && `${percent(conditions.qber)} noise`,
  };
  for (const [role, note] of Object.entries(notes)) {
    say(`${role}-note`, note ?? "no answer");
    byId(role).classList.toggle("down", !note);
  }
  const eve = conditions?.eve ?? 0;
  byId("stage").classList.toggle("spied", eve > 0);
  say("spy-note", eve ? `taps ${percent(eve)}` : "is away");
}

function showFigures({ alice, round, history }) {
  if (round?.qber != null) {
    say("qber-now", percent(round.qber, 2), round.outcome === "aborted" ? "bad" : "good");
  }
  const threshold = history.findLast((sample) => sample.threshold != null)?.threshold;
  say("threshold", threshold ? percent(threshold) : "");
  if (!alice) return;
  const { totals } = alice;
  say("rounds", count(totals.rounds));
  say("aborted", count(totals.rounds_aborted));
  say("key-made", count(totals.key_bits));
  say("rate-now", scaled(alice.key_rate, "bit/s"));
  say("pool-now", scaled(alice.pool_bits, "bit"));
  say("spent-now", count(totals.preshared_bits_spent + totals.auth_bits_spent));
  say("spent-note", spentNote(alice, round));
}

function spentNote(alice, round) {
  if (round?.outcome === "aborted" && round.net_key_bits === 0) return "Unchanged: these aborts cost nothing";
  if (round?.protocol === "original") return `Never replaced: ${scaled(alice.preshared_bits, "bit")} left`;
  return `Bits of ${round?.protocol === "finite-key" ? "tag keys" : "κ and tags"}, repaid from new key`;
}

async function poll() {
  const asked = performance.now();
  const view = await call("state").catch(() => null);
  setTimeout(poll, POLL_MILLISECONDS);
  document.body.classList.toggle("offline", !view);
  if (!view) {
    return showStatus(["Disconnected", "wait", "The page’s server does not answer. The page goes on once it is back."]);
  }
  showStatus(verdict(view));
  showParties(view);
  showFigures(view);
  showControls(view, asked);
  showCharts(view);
  follow(view.round);
}

poll();
