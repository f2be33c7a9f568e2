"use strict";
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const pairs = atob(data.pairs);
const image = byId("image");
const paths = [...byId("regions").children];
const PARTNERS = 5;
// The cursor is the region pointed at; the chosen region is the one whose synergies show.
const state = { k: data.k, alpha: data.alpha, cursor: null, chosen: null };

const choice = () => data.choices[data.ks.indexOf(state.k)][data.alphas.indexOf(state.alpha)];
const signed = (text) => (text.startsWith("-") ? "−" + text.slice(1) : "+" + text);
const brief = (number) => signed(number.toPrecision(3));
const valueOf = (region) =>
  `${signed(data.values[region].toFixed(data.places))} ± ${data.errors[region].toFixed(data.places)}`;

// `pairs` holds the matrix's lower triangle, row by row, as little-endian half floats.
function synergy(a, b) {
  if (a === b) return 0;
  const row = Math.max(a, b);
  const at = row * (row - 1) + 2 * Math.min(a, b);
  const bits = pairs.charCodeAt(at) | (pairs.charCodeAt(at + 1) << 8);
  const exponent = (bits >> 10) & 31;
  const size = ((bits & 1023) + (exponent ? 1024 : 0)) * 2 ** (Math.max(exponent, 1) - 25);
  return (bits >> 15 ? -size : size) * data.unit;
}

function element(tag, attributes, ...children) {
  const inImage = ["g", "circle", "text"].includes(tag);
  const made = inImage ? document.createElementNS(image.namespaceURI, tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

const tableRow = (...cells) => element("tr", {}, ...cells.map((cell) => element("td", {}, cell)));

function regionButton(region) {
  const button = element("button", { "aria-label": `Synergies of region ${region}` }, region);
  button.onpointerenter = button.onfocus = () => point(region);
  button.onclick = () => {
    choose(region);
    if (!button.isConnected) image.focus(); // its table was just redrawn
  };
  return button;
}

function outline(name, regions, extra = "") {
  const d = regions.map((region) => (region === null ? "" : paths[region].getAttribute("d"))).join("");
  for (const part of ["halo", "line"]) byId(`${name}-${part}`).setAttribute("d", d + extra);
}

function firmness(order) {
  const { stability } = choice();
  if (stability === null) return { kind: "unknown", text: "–" };
  const share = `${Math.floor(100 * stability[order] + 1e-9)}%`;
  const firm = data.meaningful && stability[order] >= data.firm;
  return firm ? { kind: "firm", text: `firm, ${share}` } : { kind: "loose", text: share };
}

function drawPicks() {
  const { picks, dots, stability } = choice();
  outline("picks", picks, picks.map((region, order) => `M${data.anchors[region]}L${dots[order]}`).join(""));
  byId("dots").replaceChildren();
  byId("picks").replaceChildren();
  picks.forEach((region, order) => {
    const { kind, text } = firmness(order);
    const size = data.diameter * (order < 9 ? 0.68 : order < 99 ? 0.56 : 0.4);
    const dot = element("g", { class: kind, transform: `translate(${dots[order]})` });
    dot.append(element("circle", { r: data.diameter / 2 }), element("text", { "font-size": size }, order + 1));
    byId("dots").append(dot);
    const badge = element("span", { class: `badge ${kind}` }, order + 1);
    byId("picks").append(tableRow(badge, regionButton(region), valueOf(region), text));
  });
  for (const name of ["k", "alpha"]) {
    byId(name).value = state[name];
    byId(`${name}-shown`).textContent = +state[name].toFixed(3);
  }
  const notes = [];
  if (stability === null) notes.push(`This page holds stability for k = ${data.k}, α = ${data.alpha} only.`);
  const idle = picks.flatMap((region, order) => (data.evidence.includes(region) ? [] : order + 1));
  if (idle.length && data.meaningful) {
    notes.push(`Regions that clearly count for this result: ${data.evidence.length}.`);
    notes.push(`These picks are no evidence: ${idle.join(", ")}.`);
  }
  byId("notes").textContent = notes.join(" ");
  byId("key").hidden = stability === null;
  drawCursor();
}

function drawColours() {
  const { chosen } = state;
  const numbers = chosen === null ? data.values : paths.map((_, other) => synergy(chosen, other));
  const limit = Math.max(...numbers.map(Math.abs)) || 1;
  const middle = (data.palette.length - 1) / 2;
  paths.forEach((path, region) => {
    path.setAttribute("fill", data.palette[Math.round(middle * (1 + numbers[region] / limit))]);
  });
  const coloured = byId("heat").checked || chosen !== null;
  document.body.classList.toggle("coloured", coloured);
  document.body.classList.toggle("tinted", byId("pieces").checked && !coloured && data.meaningful);
  document.body.classList.toggle("claiming", byId("hide")?.checked === true);
  byId("low").textContent = brief(-limit);
  byId("high").textContent = brief(limit);
  byId("quantity").textContent = chosen === null ? "Shapley value" : `Synergy with region ${chosen}`;
  outline("chosen", [chosen]);
  byId("synergy").hidden = chosen === null;
  if (chosen === null) return;
  const partners = [...numbers.keys()].filter((other) => numbers[other] !== 0);
  partners.sort((a, b) => Math.abs(numbers[b]) - Math.abs(numbers[a]));
  byId("synergy-title").textContent = `${partners.length ? "Strongest" : "No"} synergies of region ${chosen}`;
  byId("partners").replaceChildren(
    ...partners.slice(0, PARTNERS).map((other) => tableRow(regionButton(other), brief(numbers[other]))),
  );
}

function drawCursor() {
  const { cursor, chosen } = state;
  outline("cursor", [cursor]);
  let text = "Point at a region, or tap it.";
  if (cursor !== null) {
    const order = choice().picks.indexOf(cursor);
    text = `Region ${cursor}${order < 0 ? "" : ` (pick ${order + 1})`}: value ${valueOf(cursor)}.`;
    if (chosen !== null && chosen !== cursor) {
      text += ` Synergy with region ${chosen}: ${brief(synergy(chosen, cursor))}.`;
    }
  }
  byId("readout").textContent = text;
}

function point(region) {
  state.cursor = region;
  drawCursor();
}

// Choosing the chosen region again, or null, hides the synergies.
function choose(region) {
  state.chosen = region === state.chosen ? null : region;
  drawColours();
  point(region ?? state.cursor);
}

// The nearest region in a direction, where straying sideways counts double.
function neighbour(from, [dx, dy]) {
  const [x0, y0] = data.anchors[from];
  const costs = data.anchors.map(([x, y]) => {
    const ahead = (x - x0) * dx + (y - y0) * dy;
    const aside = Math.abs((x - x0) * dy - (y - y0) * dx);
    return ahead > aside / 2 ? ahead + 2 * aside : Infinity;
  });
  const least = Math.min(...costs);
  return least < Infinity ? costs.indexOf(least) : from;
}

// A slider rests only on the stops that Python picked for. A key press always reaches the next one.
function wireSlider(name, stops) {
  const slider = byId(name);
  let dragging = false;
  for (const type of ["pointerdown", "keydown", "blur"]) {
    slider.addEventListener(type, () => (dragging = type === "pointerdown"));
  }
  slider.oninput = () => {
    const wanted = slider.valueAsNumber;
    const gaps = stops.map((stop) => Math.abs(stop - wanted));
    let index = gaps.indexOf(Math.min(...gaps));
    if (!dragging && stops[index] === state[name]) index += Math.sign(wanted - state[name]);
    state[name] = stops[index];
    drawPicks();
  };
}

wireSlider("k", data.ks);
wireSlider("alpha", data.alphas);
for (const box of document.querySelectorAll("[role=switch]")) box.onchange = () => choose(null);
byId("controls").onsubmit = (event) => event.preventDefault();
byId("restore").onclick = () => {
  Object.assign(state, { k: data.k, alpha: data.alpha, cursor: null });
  for (const box of document.querySelectorAll("[role=switch]")) box.checked = box.defaultChecked;
  choose(null);
  drawPicks();
};
paths.forEach((path, region) => {
  path.onpointerenter = () => point(region);
  path.onclick = () => choose(region);
});
image.addEventListener("keydown", (event) => {
  if (event.altKey || event.ctrlKey || event.metaKey) return;
  const from = state.cursor ?? choice().picks[0];
  const way = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
  const step = { PageUp: paths.length - 1, PageDown: 1 }[event.key];
  if (way) point(neighbour(from, way));
  else if (step !== undefined) point((from + step) % paths.length);
  else if (event.key === "Enter" || event.key === " ") choose(from);
  else return;
  event.preventDefault();
});
image.addEventListener("focus", () => point(state.cursor ?? choice().picks[0]));
document.onkeydown = (event) => {
  if (event.key === "Escape") choose(null);
};

byId("ramp").style.background = `linear-gradient(to right, ${data.palette})`;
drawPicks();
drawColours();
