"use strict";
const byId = (id) => document.getElementById(id);
const content = JSON.parse(byId("content").textContent);
const [signals, blocks, firstNames] = [content.signals, content.blocks, content.names].map((pairs) => new Map(pairs));
const wires = new Map(content.wires.map(([block, port, signal]) => [`${port} ${block}`, signal]));
const drawings = [...document.querySelectorAll(".drawing")];
const [unit, secondsPerUnit] = content.unit;
let plotted = [];

const signalOf = (wire) => wires.get(`${wire.dataset.port} ${wire.dataset.block}`);

// Plotly reads tags in its labels.
const asText = (text) => text.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);

function unpacked({ offset, power, floats }) {
  const bytes = Uint8Array.from(atob(floats), (char) => char.charCodeAt(0));
  return Float64Array.from(new Float32Array(bytes.buffer), (value) => offset + value ** power);
}

function mark(selector, isChosen) {
  for (const shape of document.querySelectorAll(selector)) shape.classList.toggle("chosen", isChosen(shape));
}

function noteOn(name) {
  const { span, size, curves } = signals.get(name);
  const seconds = Number((span * content.step).toPrecision(3));
  const thinning = span > 1 ? ` ${name} is thinned to its lowest and highest value in each ${seconds} s.` : "";
  return thinning + (curves.length < size ? ` ${curves.length} of its ${size} entries are shown.` : "");
}

// Each signal gets a panel. They share the time axis, whose zoom outlasts a change of signals.
function plot(names) {
  plotted = names;
  const layout = {
    grid: { rows: names.length, columns: 1, ygap: 0.12 },
    height: Math.max(360, 200 * names.length),
    margin: { l: 70, r: 10, t: 30, b: 45 },
    xaxis: { title: { text: `time (${unit})` }, exponentformat: "none", uirevision: "kept" },
    uirevision: JSON.stringify(names),
    showlegend: true,
    hovermode: "x",
  };
  const traces = names.flatMap((name, row) => {
    const { span, curves } = signals.get(name);
    const [x, axis] = [unpacked(content.times[span]).map((t) => t / secondsPerUnit), row ? row + 1 : ""];
    layout[`yaxis${axis}`] = { title: { text: asText(name) }, exponentformat: "e", automargin: true };
    const style = { mode: "lines", line: { width: 1 }, hoverlabel: { namelength: -1 }, yaxis: `y${axis}` };
    return curves.map((curve) => ({ ...structuredClone(style), x, y: unpacked(curve), name: asText(curve.name) }));
  });
  byId("plot").style.height = `${layout.height}px`;
  Plotly.react("plot", traces, layout, { responsive: true, displaylogo: false, showSendToCloud: false });
  byId("note").textContent = `Drag to zoom, and double-click to zoom out.${names.map(noteOn).join("")}`;
  mark(".wire", (wire) => names.includes(signalOf(wire)));
}

function clickWire(wire, isAdded) {
  const name = signalOf(wire);
  if (name === undefined) {
    Plotly.purge("plot");
    plotted = [];
    byId("signal").selectedIndex = -1;
    byId("note").textContent = `This run did not record the output of ${wire.dataset.block}.`;
    mark(".wire", (other) => other === wire);
  } else {
    byId("signal").value = name;
    plot(isAdded ? [...new Set([...plotted, name])] : [name]);
  }
}

function showBlock(name) {
  const block = blocks.get(name) ?? { type: "a port", formula: "", equations: "", settings: [] };
  byId("block").value = name;
  byId("type").textContent = block.type;
  byId("formula").innerHTML = block.formula; // outlines that bdseek drew
  byId("equations").textContent = block.equations;
  byId("settings").replaceChildren();
  for (const setting of block.settings) {
    const row = byId("settings").insertRow();
    for (const text of setting) row.insertCell().textContent = text;
  }
  mark(".block", (shape) => shape.dataset.block === name);
}

for (const name of firstNames.keys()) byId("signal").add(new Option(name, name));
for (const name of blocks.keys()) byId("block").add(new Option(name, name));
byId("signal").onchange = (event) => plot([firstNames.get(event.target.value)]);
byId("block").onchange = (event) => showBlock(event.target.value);
for (const wire of document.querySelectorAll(".wire")) wire.onclick = (event) => clickWire(wire, event.shiftKey);
for (const shape of document.querySelectorAll(".block")) shape.onclick = () => showBlock(shape.dataset.block);
byId("opening").hidden = drawings.length < 2;
byId("open").onchange = (event) => drawings.forEach((drawing, i) => (drawing.hidden = event.target.checked === !i));
byId("large").onchange = (event) => drawings.forEach((each) => each.classList.toggle("large", event.target.checked));
plot([byId("signal").value]);
showBlock(byId("block").value);
