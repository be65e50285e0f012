// The network's map: the sites on a ring, each link's two pools, and the latest key's path.
import { byId, call, html, say, scaled, svg } from "./dom.js";

// A path stays on the map this long after its key.
const PATH_MILLISECONDS = 2500;
const sites = new Map(), links = new Map();
let view, latest, latestAt = 0, refusal = "";

function build() {
  view.sites.forEach(({ name }, index) => {
    const angle = Math.PI * (1 + (2 * index) / view.sites.length);
    const [x, y, width] = [400 + 310 * Math.cos(angle), 280 + 235 * Math.sin(angle), 40 + 12 * name.length];
    const box = svg("rect", { x: x - width / 2, y: y - 24, width, height: 48, rx: 24 });
    sites.set(name, { x, y, shape: svg("g", { class: "site" }, box, svg("text", { x, y }, name)) });
  });
  for (const { name, pools } of view.links) {
    const [a, b] = pools.map((pool) => sites.get(pool.from));
    const [x, y] = [(a.x + b.x) / 2, (a.y + b.y) / 2];
    // Each pool drains from its site towards the middle, so that the site's box hides no remainder.
    const bars = [a, b].map((end) => svg("line", { class: "pool", x1: x, y1: y, x2: end.x, y2: end.y, pathLength: 1 }));
    const eve = svg("g", { class: "eve" }, svg("circle", { cx: x, cy: y, r: 28 }), svg("text", { x, y }, "Eve"));
    const shape = svg("g", { class: "link" }, svg("line", { class: "track", x1: a.x, y1: a.y, x2: b.x, y2: b.y }), ...bars, eve);
    const button = html("button", ""), words = html("p", "aside");
    shape.onclick = button.onclick = () =>
      button.disabled || act("eve", { link: name, is_on: !view.links.find((link) => link.name === name).eve });
    byId("links").append(html("li", "", html("div", "", html("b", "", name), words), button));
    links.set(name, { shape, bars, button, words });
  }
  const shapes = (parts) => [...parts.values()].map(({ shape }) => shape);
  const route = ["route-edge", "route"].map((id) => svg("polyline", { id }));
  byId("map").append(...shapes(links), ...route, ...shapes(sites));
  for (const id of ["master", "slave"]) {
    byId(id).append(...view.applications.map((name) => new Option(name, name)));
    byId(id).value = view.traffic[id];
  }
  byId("traffic").checked = view.traffic.is_on;
}

function showLink({ name, pools, eve, require_epsilon }) {
  const { shape, bars, button, words } = links.get(name);
  const problem = pools.find((pool) => pool.problem)?.problem;
  shape.classList.toggle("attacked", eve > 0);
  shape.classList.toggle("broken", Boolean(problem));
  pools.forEach((pool, side) => (bars[side].style.strokeDasharray = `${pool.bits / (pool.capacity_bits || 1)} 2`));
  const levels = pools.map((pool) => `${scaled(pool.bits, "bit", 2)} from ${pool.from}`).join(", ");
  words.textContent = problem ? `It ${problem}.` : levels + (require_epsilon ? ", with an ε" : "");
  button.textContent = eve ? "Remove Eve" : "Put Eve here";
  button.setAttribute("aria-label", `${eve ? "Remove Eve from" : "Put Eve on"} ${name}`);
  button.disabled = eve === null;
}

function show(next) {
  view = next;
  if (!sites.size) build();
  view.links.forEach(showLink);
  if (view.keys[0]?.serial !== latest?.serial) [latest, latestAt] = [view.keys[0], Date.now()];
  const path = latest && Date.now() - latestAt < PATH_MILLISECONDS ? latest.path : [];
  const points = path.map((name) => `${sites.get(name).x},${sites.get(name).y}`).join(" ");
  for (const id of ["route-edge", "route"]) byId(id).setAttribute("points", points);
  for (const { name, is_up } of view.sites) {
    sites.get(name).shape.classList.toggle("down", !is_up);
    sites.get(name).shape.classList.toggle("on-path", path.includes(name));
  }
  byId("paths").replaceChildren(...view.keys.map((key) => {
    const what = `${key.key_ID.slice(0, 8)}…${key.count > 1 ? ` and ${key.count - 1} more` : ""}`;
    return html("li", "", key.path.join(" → "), html("span", "aside", what + (key.has_epsilon ? ", with an ε" : "")));
  }));
  const isStarting = !latest && view.links.some(({ pools }) => pools.some((pool) => pool.problem || !pool.bits));
  say("problem", refusal || (isStarting ? "" : view.traffic.problem));
  if (isStarting) say("status", "The links are starting…", "wait");
  else if (view.traffic.problem) say("status", "No key gets through", "bad");
  else if (path.length) say("status", `Key flows ${path.join(" → ")}`, "good");
  else say("status", "No key is asked for", "wait");
}

async function act(route, body) {
  refusal = "";
  try {
    return await call(route, body);
  } catch (error) {
    say("problem", (refusal = error.message));
  }
}

const pair = () => ({ master: byId("master").value, slave: byId("slave").value });
const setTraffic = () => act("traffic", { ...pair(), is_on: byId("traffic").checked });
for (const id of ["master", "slave", "traffic"]) byId(id).onchange = setTraffic;

byId("draw").onclick = async () => {
  const names = pair(), key = (await setTraffic()) && (await act("draw", {}));
  byId("copies").hidden = !key;
  if (!key) return;
  for (const [side, verb] of [["master", "drew"], ["slave", "collected"]]) {
    say(`${side}-name`, `${names[side]} ${verb}`);
    say(`${side}-copy`, key[side]);
  }
};

for (;;) {
  try {
    show(await call("state"));
  } catch {
    say("status", "The network does not answer", "bad");
  }
  await new Promise((resolve) => setTimeout(resolve, 300));
}
