// A sentence on each message of a round, with that round's own figures.

import { count, percent, sendsPulses } from "./dom.js";

const passedBlocks = (r) => r.blocks - r.blocks_failed_syndrome - r.blocks_failed_check;
const signals = (r) => (sendsPulses(r) ? "pulses" : "qubits");

function proposal(r) {
  if (r.protocol === "calibration") {
    return "Alice proposes a trial round, which makes no key, to learn the error rate.";
  }
  if (!r.code) return `Alice proposes a ${r.protocol} round. It has no threshold: its own sample will set the key’s length.`;
  return `Alice proposes a round with the code ${r.code}, to be aborted above ${percent(r.threshold, 2)} errors.`;
}

function prepare(r) {
  const basis = r.z_basis === 0.5 ? "a random basis, Z or X" : `a random basis: Z ${percent(r.z_basis)} of the time, or else X`;
  const levels = sendsPulses(r) ? " By chance, a pulse is a signal, a weaker decoy or nearly vacuum." : "";
  return `Alice sends ${count(r.qubits_sent)} random bits as ${signals(r)}, each in ${basis}.${levels}`;
}

function siftedLevels(r) {
  const told = "Only now does Alice say which pulses were decoys, so Eve had to treat all alike.";
  if (!r.decoy) return told;
  if (r.decoy.decoy_yield === null) return `${told} Dark counts drown the difference.`;
  return `${told} They made ${percent(Math.max(0, r.decoy.decoy_yield), 0)} of the clicks that mere loss would leave them.`;
}

function sample(r) {
  if (r.protocol === "calibration") return "Alice reveals all her bits, since this round only measures the channel.";
  return "Alice shuffles the bits and reveals a random sample, which can never be key.";
}

function basisSample(r) {
  const size = r.bases ? `: ${count(r.bases.Z.test_bits)} bits in Z and ${count(r.bases.X.test_bits)} in X` : "";
  return `Alice reveals a random sample, which can never be key${size}. Errors in one basis betray Eve in the other.`;
}

function leakCap(r) {
  const cap = r.bound ? `${count(r.bound.leak_bits)} parities` : "so many parities";
  return `Alice will reveal at most ${cap}. All count as known to Eve, which settles the key’s length.`;
}

function sampleReply(r) {
  if (r.qber === null) return "Bob reveals his bits at the same places.";
  const errors = `${count(r.sample_errors)} of ${count(r.sample_bits)} differ`;
  return `Bob reveals his: ${errors}, or ${percent(r.qber, 2)}. That limits what Eve can know.`;
}

function abort(r) {
  const spent = r.preshared_bits_spent + r.auth_bits_spent;
  const cost = spent ? `It cost ${count(spent)} preshared bits` : "No preshared key was spent";
  return `The round is given up: ${r.detail}. ${cost}.`;
}

function ready({ traits }) {
  if (!traits.verifies_key) return "Bob decodes each block as best he can, and is ready for the tags. A wrong block stays wrong.";
  const made = traits.uses_paper_codes ? "mixes preshared key κ into the blocks that passed" : "hashes away what Eve may know";
  return `Bob ${made}. He stores the new key, so that no cut or crash can waste the tags that follow.`;
}

function tag({ traits }) {
  if (!traits.verifies_key) return "Alice tags the conversation. Nothing has checked the key, so the tag leaves it out.";
  return "Alice makes her key in the same way, and tags it with the whole conversation. Eve can read all that, but not forge a tag.";
}

function commit(r) {
  if (!r.traits.verifies_key) return `Bob’s tag matches. Each has ${count(r.key_bits)} unverified bits, which stay out of the pool.`;
  const same = `Bob’s tag matches: nothing was altered, and both hold the same ${count(r.key_bits)} new bits.`;
  return r.preshared_bits_spent ? `${same} Only now is κ spent: ${count(r.preshared_bits_spent)} of the new bits replace it.` : same;
}

const SENTENCES = {
  proposal,
  acceptance: () => "Bob finds the terms no weaker than his own, and agrees.",
  prepare,
  measure: (r) => `Bob cannot know her bases, so he measures the ${signals(r)} in random ones.`,
  unavailable: () => "The channel no longer holds this batch, so there is nothing to measure.",
  outcomes: () => "In Alice’s basis he reads her bit, unless it was disturbed. In the other he reads a coin toss.",
  measured: (r) => `Bob has detected ${count(r.qubits_detected)} ${signals(r)}. It is now too late for Eve to touch them.`,
  bases: () => "Alice reveals which bases she used, but not the bits.",
  kept: (r) => `Bob says where his basis was the same. Both keep those ${count(r.sifted_bits)} bits.`,
  sifted_levels: siftedLevels,
  sample,
  basis_sample: basisSample,
  sample_reply: sampleReply,
  calibrated: () => "Alice now knows the error rate, and can size the rounds that follow.",
  syndromes: (r) =>
    !r.traits.verifies_key
      ? "Alice sends each block’s parities, masked with preshared key κ. That κ is gone, whatever follows."
      : `Alice cuts the rest into ${count(r.blocks)} blocks, and sends each block’s parities: its syndrome.`,
  decoded: (r) =>
    `Bob uses them to find his errors. ${count(r.blocks - r.blocks_failed_syndrome)} blocks decode, and any other is dropped.`,
  check: () => "A block can decode wrongly, so Alice reveals a few random bits of each block’s key, which both then drop.",
  passed: (r) => `Bob compares them with his own. ${count(passedBlocks(r))} blocks pass.`,
  leak_cap: leakCap,
  disclosure: () => "Alice sends parities of her bits, from which Bob can find his errors.",
  request: () => "Some blocks do not decode yet, so Bob asks for more parities.",
  reconciled: () => "Every block has decoded.",
  round_check: () => "With so small a μ, Alice also sends a short hash of all the blocks together.",
  verification: () => "Alice sends a hash of all her bits, and the seed of the hash that will shorten them.",
  verified: () => "Bob’s hash is the same, so his bits are hers.",
  spread: () => "What Eve may know is less than the round’s κ, so Alice sends a random matrix that spreads κ over the whole key.",
  ready,
  tag,
  commit,
  abort,
  recording: () => "Each party says what its recording holds, which stands in for the channel.",
  recorded_bases: () => "Alice reveals the bases in her recording, but not the bits.",
  aligned: () => "Bob has matched his recording to hers, and says how much of it is public already.",
  next_file: () => "Alice names the next file that both have, or the next part of a long one.",
  file_kind: () => "Each party says whether its file holds time tags.",
  click_times: () => "Bob announces when his detectors clicked, but not which.",
  paired: () => "Alice pairs his clicks with hers, by their times alone.",
  click_bases: () => "Only now does Bob reveal the bases of those clicks.",
  same_bases: () => "Alice says in which pairs the bases agree.",
  join: () => "Alice names the recordings that the next rounds take together.",
  probed_bits: () => "They compare a few bits of each, to keep out files of different runs.",
  settled: () => "Each party shows that it has seen the same messages.",
};

// The round's messages in order. Those that go back and forth are told once, and counted.
export function story(round) {
  const told = new Map();
  for (const message of round.messages) {
    const key = `${message.type} ${message.sender}`;
    const earlier = told.get(key);
    told.set(key, {
      ...message,
      times: 1 + (earlier?.times ?? 0),
      bytes: message.bytes + (earlier?.bytes ?? 0),
      sentence: SENTENCES[message.type]?.(round) ?? "",
    });
  }
  return [...told.values()];
}
