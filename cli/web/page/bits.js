// Where a round's bits went, from the signals sent to net key.

import { byId, count, html, say, scientific, sendsPulses } from "./dom.js";

// If a smaller share is detected, the later bars are drawn to the scale of the detections.
const LEAST_SHARE = 0.2;

function afterSample(r) {
  const left = r.bases ? r.bases.Z.bits + r.bases.X.bits : r.sifted_bits - r.sample_bits;
  const used = left + r.sample_bits;
  const rows = used < r.sifted_bits ? [["In the round", used, "dropped, past the round’s size"]] : [];
  rows.push(["Left for key", left, "set aside for the sample"]);
  const single = r.decoy?.single_photon_bits;
  if (single != null) rows.push(["From single photons, at least", Math.floor(single), "count as known to Eve"]);
  return rows;
}

// Each stage: its name, the bits left after it, and what became of the others.
function stages(r) {
  const pulses = sendsPulses(r);
  const rows = [
    [pulses ? "Pulses sent" : "Qubits sent", r.qubits_sent, ""],
    ["Detected", r.qubits_detected, pulses ? "empty, or lost in the fibre or detector" : "lost in the fibre"],
    ["Same basis", r.sifted_bits, "measured in the other basis"],
  ];
  const thrownAway = ["Key made", 0, "thrown away with the round"];
  // A round that was cut short has no counts for the stages that it never reached.
  if (!r.sifted_bits) return [...rows.slice(0, r.qubits_detected ? 2 : 1), thrownAway];
  if (r.protocol === "calibration" && r.sample_bits) return [...rows, ["Key made", 0, "revealed to measure the channel"]];
  if (r.sample_bits) rows.push(...afterSample(r));
  const net = ["Net key", r.net_key_bits, r.traits.verifies_key ? "repay the preshared key spent" : "of preshared key are gone"];
  if (r.outcome !== "committed") return [...rows, thrownAway, net];
  if (r.traits.uses_paper_codes && r.traits.verifies_key) {
    const failed = r.blocks_failed_syndrome + r.blocks_failed_check;
    const corrected = (r.block_bits / r.blocks) * (r.blocks - failed);
    rows.push(["Corrected and checked", corrected, "in blocks that failed"]);
  }
  return [...rows, ["Key made", r.key_bits, "given up to correct errors and shut Eve out"], net];
}

function part(className, bits, total) {
  const node = html("span", bits > 0 ? `${className} some` : className);
  node.style.width = `${(100 * Math.max(0, bits)) / total}%`;
  return node;
}

export function showBits(round) {
  const { qubits_sent: sent, qubits_detected: detected, net_key_bits: net } = round;
  const isMagnified = detected > 0 && detected < LEAST_SHARE * sent;
  const rows = stages(round).map(([name, bits, fate], index, all) => {
    const lost = index ? all[index - 1][1] - bits : 0;
    const total = isMagnified && index > 1 ? detected : Math.max(1, sent);
    return html(
      "li",
      index === all.length - 1 ? "good" : "channel",
      html("span", "", name),
      html("b", "", count(bits)),
      html("span", "bar", part("kept", bits, total), part("lost", lost, total)),
      html("span", "aside", lost ? `${count(lost)} ${fate}` : ""),
    );
  });
  if (isMagnified) {
    const times = count(+(sent / detected).toPrecision(3));
    rows.splice(2, 0, html("li", "magnified", `One in ${times} is detected. Below, those fill the whole width.`));
  }
  byId("bits").replaceChildren(...rows);
  const pace = "The simulator skips lost signals, so its bits a second do not fall as a real link’s would.";
  say("bits-note", isMagnified && net > 0 ? `Net key is ${scientific(net / sent)} bit a signal sent. ${pace}` : "");
}
