"use strict";
const byId = (id) => document.getElementById(id);
const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const content = JSON.parse(byId("content").textContent);
const [signals, firstNames] = [content.signals, content.names].map((pairs) => new Map(pairs));
const blocksOf = content.designs.map((pairs) => new Map(pairs));
const [unit, secondsPerUnit] = content.unit;
const COLOURS = ["#1f77b4", "#e8710a", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#555555"];
const DASHES = ["solid", "dash", "dot", "dashdot"];
const MARKS = {
  event: { color: "#8c959f", width: 1, dash: "dot" },
  settled: { color: "#1a7f37", width: 1, dash: "dash" },
  failure: { color: "#cf222e", width: 2 },
};
const [HEADING, LEAST_PANEL, TIME_AXIS, TICKS] = [26, 110, 42, 14]; // heights in pixels

// All that the reader has chosen. The lists are set from it, and the browser's history keeps it.
const view = { plotted: content.overview, listed: content.overview[0], design: 0, isOpen: false, block: content.block, zoom: null };
if (history.state?.plotted?.every((name) => signals.has(name)) && history.state.design < blocksOf.length) {
  Object.assign(view, history.state);
}

function change(choices) {
  history.replaceState(Object.assign(view, choices), "");
  if ("plotted" in choices) showSignals();
  if ("design" in choices || "isOpen" in choices || "block" in choices) showDiagram();
}

// Plotly reads tags in its labels.
const asText = (text) => text.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);
const bytesOf = (text) => Uint8Array.from(atob(text), (char) => char.charCodeAt(0)).buffer;
const signalsOf = (wire) => JSON.parse(wire.dataset.signals);

function unpacked({ offset, power, floats }) {
  return Float64Array.from(new Float32Array(bytesOf(floats)), (value) => offset + value ** power);
}

// A thinned curve has two points in each span, and says how far through the span each lies.
function timesOf(curve) {
  const times = unpacked(content.times[curve.times]).map((t) => t / secondsPerUnit);
  if (!curve.places) return times;
  return Float64Array.from(new Uint16Array(bytesOf(curve.places)), (place, i) => {
    const [first, last] = [times[i & ~1], times[i | 1]];
    return first + ((last - first) * place) / 65535;
  });
}

// Colours tell runs apart and dashes their entries. A lone run uses colours, and on paper dashes too.
function tracesOf(curve, place, panel, isPaper) {
  const isAlone = content.runs.length === 1;
  const [x, y, color] = [timesOf(curve), unpacked(curve), COLOURS[(isAlone ? curve.entry : curve.run) % COLOURS.length]];
  const label = isAlone ? curve.name : content.runs[curve.run] + (curve.name === panel.title ? "" : `: ${curve.name}`);
  const dash = y.length > 3000 || (isAlone && !isPaper) ? "solid" : DASHES[place % DASHES.length];
  const trace = (more) => ({
    mode: "lines", name: asText(label), legendgroup: `${curve.run} ${curve.name}`, opacity: isAlone ? 1 : 0.75,
    line: { width: 1.2, color, dash, shape: panel.words ? "hv" : "linear" }, hoverlabel: { namelength: -1 },
    showlegend: panel.curves.length <= 8 && label !== panel.title, ...more,
  });
  if (panel.words) return [trace({ x, y, text: Array.from(y, (code) => panel.words[code]), hoverinfo: "x+text" })];
  if (!curve.is_band) return [trace({ x, y })];
  // A line through both the lows and the highs would be a saw-tooth, so each gets a line of its own.
  const side = (values, sign) => values.filter((_, i) => (i & 1) === Number(sign * (y[i | 1] - y[i & ~1]) > 0));
  return [
    trace({ x: side(x, -1), y: side(y, -1), showlegend: false }),
    trace({ x: side(x, 1), y: side(y, 1), fill: "tonexty", fillcolor: `${color}55` }),
  ];
}

// Each panel has its title and its legend above it, so that a narrow screen gives all its width to the curves.
function figureOf(panels, width, room, isPaper) {
  const keysOf = (panel) => (panel.curves.length <= 8 && (panel.curves.length > 1 || content.runs.length > 1) ? panel.curves : []);
  const keyWidth = (panel) => Math.max(0, ...keysOf(panel).map((c) => 60 + 7 * (c.name + content.runs[c.run]).length));
  const scrolls = !isPaper && LEAST_PANEL * panels.length + TIME_AXIS > room; // then each panel needs its own times
  const headings = panels.map((panel, row) => {
    const [keys, beside] = [keysOf(panel).length, width - 110 - 9 * panel.title.length];
    const perRow = Math.max(1, Math.floor((width - 80) / keyWidth(panel)));
    return HEADING + (scrolls && row ? TICKS : 0) + (keys * keyWidth(panel) > beside ? 20 * Math.ceil(keys / perRow) : 0);
  });
  const used = headings.reduce((sum, each) => sum + each, TIME_AXIS);
  const each = Math.max(LEAST_PANEL - HEADING, Math.floor((room - used) / panels.length));
  const inner = used - TIME_AXIS + each * panels.length;
  const layout = {
    width, height: inner + TIME_AXIS, margin: { l: 56, r: 10, t: 0, b: TIME_AXIS }, hovermode: "x", annotations: [],
    xaxis: { title: { text: `time (${unit})`, standoff: 4 }, exponentformat: "none", anchor: `y${panels.length > 1 ? panels.length : ""}` },
    shapes: content.marks.map(([kind, t]) => (
      { type: "line", x0: t / secondsPerUnit, x1: t / secondsPerUnit, yref: "paper", y0: 0, y1: 1, line: MARKS[kind], layer: "below" }
    )),
    showlegend: true, modebar: { orientation: "v" },
  };
  if (view.zoom && !isPaper) layout.xaxis.range = [...view.zoom];
  let top = inner;
  const traces = panels.flatMap((panel, row) => {
    const axis = row ? row + 1 : "";
    layout.annotations.push({
      text: `<b>${asText(panel.title)}</b>`, xref: "paper", yref: "paper", x: 0, y: (top - 5 - (scrolls && row ? TICKS : 0)) / inner,
      xanchor: "left", yanchor: "top", showarrow: false,
    });
    top -= headings[row];
    layout[`legend${axis}`] = { orientation: "h", x: 1, xanchor: "right", y: top / inner, yanchor: "bottom", bgcolor: "#fff0", tracegroupgap: 0 };
    layout[`yaxis${axis}`] = {
      domain: [Math.max(0, (top - each) / inner), top / inner], exponentformat: "e", automargin: "left", zeroline: false,
      showline: true, linecolor: "#8c959f", type: panel.is_log ? "log" : "linear", ...(panel.range && { range: [...panel.range] }),
      ...(panel.words && { tickvals: panel.words.map((_, code) => code), ticktext: panel.words, range: [-0.5, panel.words.length - 0.5] }),
    };
    top -= each;
    const time = scrolls && row < panels.length - 1 ? row + 2 : "";
    if (time) layout[`xaxis${time}`] = { matches: "x", anchor: `y${axis}`, exponentformat: "none" };
    const entries = [...new Set(panel.curves.map((curve) => curve.entry))];
    return panel.curves
      .flatMap((curve) => tracesOf(curve, entries.indexOf(curve.entry), panel, isPaper))
      .map((trace) => ({ ...trace, xaxis: `x${time}`, yaxis: `y${axis}`, legend: `legend${axis}` }));
  });
  return [traces, layout];
}

const panelsOf = (names) => names.flatMap((name) => signals.get(name).panels);

function showSignals() {
  byId("signal").value = view.listed;
  byId("plotted").replaceChildren(...view.plotted.map((name) => {
    const button = Object.assign(document.createElement("button"), { textContent: `${name} ×`, ariaLabel: `Remove ${name}` });
    button.onclick = () => plotOnly(view.plotted.filter((other) => other !== name));
    return button;
  }));
  byId("plotted").hidden = view.plotted.length < 2;
  const kinds = new Set(content.marks.map(([kind]) => kind));
  const lines = { event: "Dotted lines are events.", settled: "At the green line it settled.", failure: "At the red line it failed." };
  const notes = [...[...kinds].map((kind) => lines[kind]), ...view.plotted.flatMap((name) => signals.get(name).notes)];
  byId("note").textContent = ["Drag to zoom, and double-click to zoom out.", ...notes].join(" ");
  for (const wire of all(".wire")) wire.classList.toggle("chosen", signalsOf(wire).some((name) => view.plotted.includes(name)));
  const [panels, box] = [panelsOf(view.plotted), byId("panels")];
  const options = { displaylogo: false, showSendToCloud: false, displayModeBar: false, doubleClick: "autosize" };
  const draw = () => Plotly.react("plot", ...figureOf(panels, box.clientWidth, box.clientHeight - 1, false), options);
  const width = box.clientWidth;
  draw();
  if (box.clientWidth !== width) draw(); // a scroll bar has come or gone
}

const plotOnly = (names) => change({ plotted: [...new Set(names)], listed: names[0] });

function showDiagram() {
  const [designs, blocks] = [all(".design"), blocksOf[view.design]];
  designs.forEach((design, number) => (design.hidden = number !== view.design));
  const drawings = all(".drawing", designs[view.design]);
  drawings.forEach((drawing, number) => (drawing.hidden = number !== (view.isOpen ? drawings.length - 1 : 0)));
  byId("design").selectedIndex = view.design;
  byId("open").checked = view.isOpen;
  byId("choosing").hidden = designs.length < 2;
  byId("opening").hidden = drawings.length < 2;
  byId("dashed").hidden = !all(".drawing:not([hidden]) .unrecorded", designs[view.design]).length;

  const name = blocks.has(view.block) ? view.block : blocks.keys().next().value;
  if (byId("block").dataset.design !== `${view.design}`) {
    byId("block").replaceChildren(...[...blocks.keys()].map((each) => new Option(each, each)));
    byId("block").dataset.design = view.design;
  }
  byId("block").value = name;
  byId("type").textContent = blocks.get(name).type;
  for (const part of ["formula", "settings", "equations"]) byId(part).innerHTML = blocks.get(name)[part]; // escaped by bdseek
  for (const shape of all(".block")) shape.classList.toggle("chosen", shape.dataset.block === name && !shape.dataset.fold);
}

function clickWire(wire, isAdded) {
  const names = signalsOf(wire);
  if (names.length) plotOnly(isAdded ? [...view.plotted, ...names] : names);
  else byId("note").textContent = `This run did not record the output of ${wire.dataset.block}.`;
  byId(names.length ? "plot" : "note").scrollIntoView({ block: "nearest" }); // on a phone it lies above the drawing
}

// Paper gets the whole run, and a figure for every few panels so that a page can break between them.
function showOnPaper() {
  const panels = panelsOf([...new Set([...content.overview, ...view.plotted])]);
  byId("printed").replaceChildren();
  for (let first = 0; first < panels.length; first += 4) {
    const [some, box] = [panels.slice(first, first + 4), byId("printed").appendChild(document.createElement("div"))];
    Plotly.newPlot(box, ...figureOf(some, 680, 60 + 135 * some.length, true), { staticPlot: true });
  }
}

for (const id of ["signal", "extra"]) for (const name of firstNames.keys()) byId(id).add(new Option(name, name));
byId("signal").onchange = ({ target }) => change({ plotted: [firstNames.get(target.value)], listed: target.value });
byId("add").onclick = () => change({ plotted: [...new Set([...view.plotted, firstNames.get(byId("extra").value)])] });
byId("reset").onclick = () => change({ plotted: content.overview, listed: content.overview[0], zoom: null });
byId("block").onchange = ({ target }) => change({ block: target.value });
byId("design").onchange = ({ target }) => change({ design: target.selectedIndex });
byId("open").onchange = ({ target }) => change({ isOpen: target.checked });
for (const wire of all(".wire")) wire.onclick = (event) => clickWire(wire, event.shiftKey);
for (const shape of all(".block")) {
  shape.onclick = () => change(shape.dataset.fold ? { isOpen: true, block: shape.dataset.fold } : { block: shape.dataset.block });
}
addEventListener("beforeprint", showOnPaper);
addEventListener("resize", () => byId("panels").clientWidth && showSignals());
showDiagram();
showSignals();
byId("plot").on("plotly_relayout", () => {
  const { autorange, range } = byId("plot").layout.xaxis;
  change({ zoom: autorange ? null : [...range] });
});
