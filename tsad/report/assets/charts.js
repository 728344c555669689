// The page's data, what all charts share, and the charts that Python laid out in full.
"use strict";

const DATA = JSON.parse(document.getElementById("data").textContent, (_, value) =>
  value?.packed === undefined ? value : unpack(value),
);
const FONT = { family: getComputedStyle(document.body).fontFamily, size: 11, color: "#5d6877" };
const CONFIG = { responsive: true, displayModeBar: false, showTips: false };

function unpack({ bits, base, packed }) {
  const text = atob(packed);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  if (bits === 64) return new Float64Array(bytes.buffer);
  return new Float64Array(new Float32Array(bytes.buffer)).map((value) => value + base);
}

// Plotly takes some tags in its text for markup.
function chartText(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

// Children that are strings become text, never markup.
function element(name, properties, ...children) {
  const made = Object.assign(document.createElement(name), properties);
  made.append(...children.filter(Boolean));
  return made;
}

for (const [id, figure] of Object.entries(DATA.figures)) {
  Plotly.newPlot(id, figure.data, { ...figure.layout, font: FONT }, CONFIG);
}
