// Where a round's bits went, from qubits to net key.

import { byId, count, html } from "./dom.js";

// Each stage: its name, the bits left after it, and what became of the others.
function stages(r) {
  const sifting = [
    ["Qubits sent", r.qubits_sent, ""],
    ["Detected", r.qubits_detected, "lost in the fibre"],
    ["Same basis", r.sifted_bits, "measured in the other basis"],
  ];
  if (r.outcome === "calibrated") return [...sifting, ["Key made", 0, "revealed to learn the error rate"]];
  if (r.block_bits) sifting.push(["In blocks", r.block_bits, "set aside for the sample"]);
  const net = ["Net key", r.net_key_bits, "repay the preshared key spent"];
  if (r.outcome !== "committed") return [...sifting, ["Key made", 0, "thrown away with the round"], net];
  if (r.protocol === "improved") {
    const failed = r.blocks_failed_syndrome + r.blocks_failed_check;
    const corrected = (r.block_bits / r.blocks) * (r.blocks - failed);
    sifting.push(["Corrected and checked", corrected, "in blocks that failed"]);
  }
  return [...sifting, ["Key made", r.key_bits, "given up to correct errors and shut Eve out"], net];
}

function part(className, bits, total) {
  const node = html("span", className);
  node.style.width = `${(100 * Math.max(0, bits)) / total}%`;
  return node;
}

export function showBits(round) {
  const total = Math.max(1, round.qubits_sent);
  const rows = stages(round).map(([name, bits, fate], index, all) => {
    const lost = index ? all[index - 1][1] - bits : 0;
    return html(
      "li",
      index === all.length - 1 ? "good" : "channel",
      html("span", "", name),
      html("b", "", count(bits)),
      html("span", "bar", part("kept", bits, total), part("lost", lost, total)),
      html("span", "aside", lost ? `${count(lost)} ${fate}` : ""),
    );
  });
  byId("bits").replaceChildren(...rows);
}
