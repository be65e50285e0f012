// Asks the server for the link's state twice a second, and shows it.

import { showCharts } from "./charts.js";
import { showControls } from "./controls.js";
import { byId, call, count, percent, say, scaled, sourceOf } from "./dom.js";
import { showEpsilon } from "./epsilon.js";
import { verdict } from "./verdict.js";
import { follow } from "./walk.js";

const POLL_MILLISECONDS = 500;

function showStatus([headline, tone, notice, canWake]) {
  say("status", headline, tone);
  say("notice-text", notice || "");
  byId("notice").hidden = !notice;
  byId("wake").hidden = !canWake;
  byId("stage").classList.toggle("running", tone !== "wait");
}

function showParties(view) {
  const { alice, bob, conditions } = view;
  const notes = {
    alice: alice && scaled(alice.pool_bits, "bit"),
    bob: bob && scaled(bob.pool_bits, "bit"),
    channel: conditions && `${conditions.distance ? `${+conditions.distance.toFixed(1)} km, ` : ""}${percent(conditions.qber)} noise`,
  };
  for (const [role, note] of Object.entries(notes)) {
    say(`${role}-note`, note ?? "no answer");
    byId(role).classList.toggle("down", !note);
  }
  const { eve, attack } = conditions ?? {};
  // A single qubit cannot be split.
  const isAtWork = Boolean(eve) && (attack !== "split" || sourceOf(view) === "decoy");
  byId("stage").classList.toggle("spied", isAtWork);
  say("spy-note", isAtWork ? `${attack === "split" ? "splits" : "taps"} ${percent(eve)}` : "only listens");
}

function showSample({ qber, threshold, reason, traits, decoy }) {
  say("qber-now", percent(qber, 2), reason === "too_many_errors" ? "bad" : "good");
  const limit = traits.bounds_each_basis ? "key ends near" : "threshold";
  say("threshold", threshold && reason !== "decoy_check" ? `${limit} ${percent(threshold)}` : "");
  const seen = decoy?.decoy_yield;
  if (seen == null) say("decoys-now", decoy ? "drowned" : "–", "wait");
  else say("decoys-now", percent(Math.max(0, seen), 0), reason === "decoy_check" ? "bad" : "good");
}

function showFigures({ alice, round, comparison, used_up_bits: usedUp }) {
  const unequal = comparison?.latest;
  if (unequal == null) say("unequal-now", "–", "wait");
  else say("unequal-now", unequal && unequal < 1e-4 ? "< 0.01%" : percent(unequal, 2), unequal ? "bad" : "good");
  say("used-up", usedUp ? `${scaled(usedUp, "bit")} used up by this page` : "");
  if (round?.qber != null) showSample(round);
  if (!alice) return;
  const { totals } = alice;
  say("rounds", count(totals.rounds));
  say("aborted", count(totals.rounds_aborted));
  say("key-made", count(totals.key_bits));
  const isVerified = alice.traits.verifies_key;
  say("key-made-name", isVerified ? "Bits of key made" : "Unverified bits made");
  say("rate-note", isVerified ? "Made less spent, averaged over 10 s" : "Made less spent, equal or not");
  say("kappa-now", scaled(alice.preshared_bits, "bit"));
  say("rate-now", scaled(alice.key_rate, "bit/s"));
  say("pool-now", scaled(alice.pool_bits, "bit"));
  say("spent-now", count(totals.preshared_bits_spent + totals.auth_bits_spent));
  say("spent-note", spentNote(alice, round));
}

function spentNote(alice, round) {
  if (round?.outcome === "aborted" && round.net_key_bits === 0) return "Unchanged: these aborts cost nothing";
  if (!alice.traits.verifies_key) return "Never replaced, whether or not the keys agree";
  return `Preshared bits for ${alice.traits.uses_paper_codes ? "κ and tags" : "tags"}, repaid from new key`;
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
  showEpsilon(view);
  showControls(view, asked);
  showCharts(view);
  follow(view.round);
}

poll();
