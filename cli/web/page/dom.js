// Small tools for the page. Text from the link only ever becomes text nodes.

export const byId = (id) => document.getElementById(id);
export const calm = matchMedia("(prefers-reduced-motion: reduce)");

export function html(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

export function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// A screen reader repeats a live region whenever it is written, even with the same words.
export function say(id, text, tone) {
  const node = byId(id);
  if (node.textContent !== text) node.textContent = text;
  if (tone) node.dataset.tone = tone;
}

export const count = (number) => number.toLocaleString("en-US").replace("-", "−");
export const percent = (rate, digits = 1) => `${+(100 * rate).toFixed(digits)}%`;

// In the demo, those that Alice has or is being started with.
export const sourceOf = (view) => view.switch?.source ?? view.alice?.source;
export const protocolOf = (view) => view.switch?.protocol ?? view.alice?.protocol;
export const sendsPulses = (round) => round.messages.some(({ type }) => type === "sifted_levels");

export function scientific(number, round = Math.round) {
  const [digits, power] = number.toExponential(8).split("e");
  const [leading, exponent] = (round(+(100 * digits).toFixed(4)) / 100).toExponential(2).split("e");
  const raised = [...String(+power + +exponent)].map((digit) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[digit] ?? "⁻");
  return `${+leading}\u00a0×\u00a010${raised.join("")}`;
}

export function scaled(number, unit = "", digits = 3) {
  const rounded = +number.toPrecision(digits);
  const power = Math.max(0, Math.min(4, Math.floor(Math.log10(Math.abs(rounded)) / 3)));
  const prefix = ["", "k", "M", "G", "T"][power];
  return `${+(rounded / 1000 ** power).toPrecision(digits)}${unit && " "}${prefix}${unit}`;
}

// With a body it posts. A refusal throws the server's message.
export async function call(route, body) {
  const post = body && {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(body),
  };
  let response, answer;
  try {
    response = await fetch(`api/${route}`, { signal: AbortSignal.timeout(15000), ...post });
    answer = await response.json();
  } catch {
    throw new Error("the page’s server does not answer");
  }
  if (!response.ok) throw new Error(answer.message);
  return answer;
}
