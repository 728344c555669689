// The score and the channels on one time axis, and the panel beside them. Every change redraws from `view`.
"use strict";

const BAND = 3; // usual errors to either side of the expected value

if (DATA.timeline) showTimeline(DATA.timeline);

function showTimeline(timeline) {
  const [INK, BLUE, ALARM, EXPECTED, LABEL, GRID] = ["#1f2a37", "#3b6ea5", "#c4362f", "#e08a2e", "#3f9b7a", "#edf0f4"];
  const GREY = "#6b7787";
  const MOST_STATE_TICKS = 12;
  const TITLE_HEIGHT = 26;
  const chart = document.getElementById("chart");
  const side = document.getElementById("side");
  const rows = document.querySelectorAll("tr[data-event]");
  const view = { showsMembers: false };

  // Plotly would shift a number by the reader's time zone, and leaves a text as it is.
  function toAxis(place) {
    if (!timeline.dated) return place;
    const tenths = Math.round(place * 10);
    const whole = Math.floor(tenths / 10);
    return new Date(whole).toISOString().slice(0, -1).replace("T", " ") + (tenths - whole * 10);
  }

  function fromAxis(value) {
    if (typeof value === "number") return value;
    const [year, month = 1, day = 1, hour = 0, minute = 0, second = 0] = value.split(/[-: ]/).map(Number);
    return Date.UTC(year, month - 1, day, hour, minute) + second * 1000;
  }

  function showWhole(series) {
    Object.assign(view, { series, rank: null, event: null, range: series.range, channels: [...timeline.firstChannels] });
    refresh();
  }

  function choose(rank) {
    const event = timeline.events[rank];
    const named = event.detail?.channels.length ? event.detail.channels.map((each) => each.name) : null;
    const responsible = event.causes.map(([name]) => name).filter((name) => timeline.channels.includes(name));
    const channels = named ?? [...new Set([...responsible, ...timeline.firstChannels])].slice(0, Math.max(3, responsible.length));
    Object.assign(view, { series: timeline.series[event.series], rank, event, range: event.view, channels });
    const row = document.querySelector(`tr[data-event="${rank}"]`);
    if (row.hidden) unfold(row.dataset.group, true);
    refresh();
    document.getElementById("timeline").scrollIntoView({ block: "nearest" });
  }

  function refresh() {
    rows.forEach((row) => row.classList.toggle("chosen", Number(row.dataset.event) === view.rank));
    side.classList.toggle("zoomed", view.event !== null);
    side.replaceChildren(...[...(view.event ? eventPanel() : []), ...controls()].filter(Boolean));
    draw();
  }

  // The finest rows that there are of a line: the chosen event's, or those of any event in view.
  function finer(lineOf) {
    const isNear = (event) =>
      timeline.series[event.series] === view.series && event.end >= view.range[0] && event.start <= view.range[1];
    const events = [view.event, ...timeline.events.filter(isNear)];
    return events.map((event) => event?.detail && lineOf(event.detail)).find((line) => line?.at && line.values);
  }

  function inView(line, finest) {
    return visible(line, finest, view.range, view.series.breaks);
  }

  function panels() {
    const { series, event } = view;
    const score = finer((detail) => ({ at: detail.scoreAt, values: detail.score }));
    const made = [
      {
        title: "<b>Score</b>",
        height: view.channels.length ? 104 : 240,
        isScore: true,
        lines: [{ name: "score", colour: INK, ...inView({ at: series.scoreAt, values: series.score }, score) }],
      },
    ];
    if (series.label) {
      const label = finer((detail) => ({ at: detail.at, values: detail.label }));
      const points = inView({ at: series.at, values: series.label }, label);
      made.push({ title: "<b>Labelled anomalies</b>", height: 9, lines: [], spans: marked(points) });
    }
    made.push(...view.channels.map(channelPanel));
    if (view.showsMembers && event?.detail?.members.length) {
      const lines = event.detail.members.map(({ name, line }, index) => ({
        name,
        colour: memberColour(index),
        ...inView(null, { at: event.detail.at, values: line }),
      }));
      made.push({ title: "<b>Members</b>", height: 84, isScore: true, lines });
    }
    return made;
  }

  function channelPanel(name) {
    const { series, event } = view;
    const own = (detail) => detail?.channels.find((each) => each.name === name);
    const values = series.channels[timeline.channels.indexOf(name)];
    const detail = finer((each) => ({ at: each.at, values: own(each)?.actual }));
    const points = inView(values ? { at: series.at, values } : null, detail);
    const isInput = timeline.inputs.includes(name);
    const states = new Map(timeline.states[timeline.channels.indexOf(name)]);
    const lines = series.patterns ? byPattern(points, series.patterns) : [{ colour: isInput ? GREY : BLUE, ...points }];
    lines.forEach((line) => Object.assign(line, { name, states }));
    let title = `<b>${chartText(name.length > 70 ? name.slice(0, 69) + "…" : name)}</b>`;
    if (isInput) title += `    <span style="color:${GREY}">input</span>`;
    const expected = own(event?.detail)?.expected;
    if (expected) {
      const line = inView(null, { at: event.detail.at, values: expected });
      lines.unshift({ name: "expected", colour: EXPECTED, ...line });
      const spread = own(event.detail).spread;
      const edge = (side) => ({
        name: side > 0 ? "usual high" : "usual low",
        colour: "transparent",
        isFilled: side > 0,
        ...inView(null, { at: event.detail.at, values: expected.map((value, at) => value + side * BAND * spread[at]) }),
      });
      if (spread) lines.unshift(edge(-1), edge(1));
      title += `    <span style="color:${BLUE}">— actual</span>   <span style="color:#b96a12">— expected${spread ? ", with its usual range" : ""}</span>`;
    }
    const few = view.channels.filter((each) => !timeline.inputs.includes(each)).length;
    const height = isInput ? 44 : few < 3 ? 150 : few < 5 ? 92 : 58;
    const ticks = [...states].slice(0, MOST_STATE_TICKS);
    return { title, height: Math.max(height, 15 * ticks.length), lines, ticks };
  }

  function memberColour(index) {
    return timeline.palette[(index + 2) % timeline.palette.length];
  }

  function draw() {
    const shown = panels();
    const height = shown.reduce((sum, panel) => sum + TITLE_HEIGHT + panel.height, 0);
    const below = timeline.axisTitle ? 52 : 38;
    const spare = view.range[0] === view.range[1] ? 1 : 0;
    const band = ([start, end], more) => ({ type: "rect", x0: toAxis(start), x1: toAxis(end), line: { width: 0 }, ...more });
    const shaded = (spans, fillcolor) =>
      visibleSpans(...spans, view.range).map((span) =>
        band(span, { yref: "paper", y0: 0, y1: 1 - TITLE_HEIGHT / height, fillcolor, opacity: 0.13 }),
      );
    const layout = {
      height: height + below,
      margin: { l: 62, r: 12, t: 0, b: below },
      font: FONT,
      showlegend: false,
      hovermode: "x",
      annotations: [],
      shapes: [...shaded(view.series.notices, GREY), ...shaded(view.series.alarms, ALARM)],
      xaxis: {
        type: timeline.dated ? "date" : "linear",
        range: [toAxis(view.range[0] - spare), toAxis(view.range[1] + spare)],
        anchor: "free",
        position: 0,
        title: { text: chartText(timeline.axisTitle), font: FONT },
        exponentformat: "none",
        separatethousands: true,
        showgrid: false,
        zeroline: false,
        ticks: "outside",
        tickcolor: "#c9d0da",
      },
    };
    const traces = [];
    let top = height;
    shown.forEach((panel, index) => {
      const yaxis = index ? `y${index + 1}` : "y";
      top -= TITLE_HEIGHT + panel.height;
      const domain = [top / height, (top + panel.height) / height];
      const axis = { domain, fixedrange: true, gridcolor: GRID, zeroline: false, nticks: 4, ticklabelstandoff: 5 };
      axis.visible = !panel.spans;
      if (panel.ticks?.length) {
        axis.tickvals = panel.ticks.map(([level]) => level);
        axis.ticktext = panel.ticks.map(([, text]) => chartText(text.length > 9 ? text.slice(0, 8) + "…" : text));
      }
      layout[yaxis.replace("y", "yaxis")] = axis;
      layout.annotations.push(caption(panel.title, 0, domain[1], INK));
      if (panel.isScore) scaleScores(panel, axis, yaxis, domain, layout);
      traces.push(...panel.lines.map((line) => trace(line, yaxis)));
      if (panel.spans) {
        const strip = { yref: "paper", y0: domain[0], y1: domain[1] };
        layout.shapes.push(band(view.range, { ...strip, fillcolor: GRID, layer: "below" }));
        for (const span of visibleSpans(...panel.spans, view.range)) layout.shapes.push(band(span, { ...strip, fillcolor: LABEL }));
      }
    });
    chart.style.height = `${layout.height}px`;
    Plotly.react(chart, traces, layout, { ...CONFIG, doubleClick: false, showAxisDragHandles: false });
  }

  function caption(text, x, y, color) {
    const place = { xref: "paper", yref: "paper", x, y, xanchor: x ? "right" : "left", yanchor: "bottom" };
    return { text, ...place, showarrow: false, font: { size: 12, color } };
  }

  function trace({ name, colour, at, values, states, isFilled }, yaxis) {
    const alone = (value, index) => value !== null && values[index - 1] == null && values[index + 1] == null;
    const hasDots = values.some(alone);
    return {
      x: at.map(toAxis),
      y: values,
      yaxis,
      name: chartText(name),
      mode: hasDots ? "lines+markers" : "lines",
      marker: { color: colour, size: hasDots ? values.map((value, index) => 4 * alone(value, index)) : 0 },
      line: { color: colour, width: at.length > 1200 ? 1 : 1.4, shape: states?.size ? "hv" : "linear" },
      ...(states?.size && { text: values.map((value) => chartText(states.get(value) ?? `${value}`)), hoverinfo: "x+text+name" }),
      ...(isFilled && { fill: "tonexty", fillcolor: "rgba(224, 138, 46, 0.16)" }),
      yhoverformat: ".6~g",
    };
  }

  // Draw the threshold, and go logarithmic where a peak would press it flat.
  function scaleScores(panel, axis, yaxis, domain, layout) {
    const { threshold, thresholdText } = view.series;
    if (!(threshold > 0)) return;
    const values = panel.lines.flatMap((line) => line.values);
    const peak = values.reduce((a, b) => Math.max(a, b), threshold);
    const lowest = values.reduce((a, b) => Math.min(a, b), 0);
    const isLog = peak > 30 * threshold;
    axis.type = isLog ? "log" : "linear";
    axis.range = isLog ? [Math.log10(threshold / 20), Math.log10(peak * 1.5)] : [lowest, peak * 1.08];
    const floored = (value) => (value === null ? null : Math.max(value, threshold / 19));
    if (isLog) panel.lines.forEach((line) => (line.values = line.values.map(floored)));
    const line = { color: ALARM, width: 1, dash: "4px,3px" };
    layout.shapes.push({ type: "line", xref: "paper", x0: 0, x1: 1, yref: yaxis, y0: threshold, y1: threshold, line });
    if (yaxis === "y") layout.annotations.push(caption(`- - ${thresholdText}${isLog ? ", log scale" : ""}`, 1, domain[1], ALARM));
  }

  function pair(left, right, className = "") {
    return element("div", { className: `pair ${className}` }, element("span", {}, left), element("span", {}, right));
  }

  function bar(share, colour, mark) {
    const percent = (value) => `${100 * Math.max(0, value)}%`;
    const fill = element("i", { style: `width:${percent(share)};background:${colour}` });
    return element("span", { className: "bar" }, fill, mark && element("u", { style: `left:${percent(mark)}` }));
  }

  function eventPanel() {
    const { rank, event, series } = view;
    const drawn = [...timeline.events.keys()].filter((each) => timeline.events[each].series !== null);
    const step = (label, title, target) =>
      element("button", { title, ariaLabel: title, disabled: target === undefined, onclick: () => choose(target) }, label);
    return [
      element(
        "div",
        { className: "steps" },
        element("b", {}, event.title),
        step("‹", "Previous event", drawn[drawn.indexOf(rank) - 1]),
        step("›", "Next event", drawn[drawn.indexOf(rank) + 1]),
      ),
      element("button", { id: "whole", onclick: () => showWhole(series) }, "Show the whole recording"),
      element("div", { className: "sentence" }, event.sentence),
      ...event.facts.map(([name, value]) => pair(name, value, "fact")),
      element("p", {}, event.reason),
      series.isThinned && !event.detail && element("p", {}, "Only the top events keep every row. For this one, score and report a shorter period."),
      event.causes.length && element("h3", {}, "Channels responsible"),
      ...event.causes.flatMap(([name, share]) => [pair(name, `${Math.round(100 * share)}%`), bar(share, BLUE)]),
    ];
  }

  function memberFold(members) {
    const { threshold } = view.series;
    const most = Math.max(threshold ?? 0, ...members.map((member) => member.peak)) || 1;
    const fold = element(
      "details",
      { open: view.showsMembers },
      element("summary", {}, "Details: the model's members"),
      element("p", {}, "Each one's peak during the event. The mark is the threshold."),
      ...members.flatMap(({ name, peak, peakText }, index) => [
        pair(name, peakText),
        bar(peak / most, memberColour(index), threshold / most),
      ]),
    );
    fold.ontoggle = () => {
      view.showsMembers = fold.open;
      draw();
    };
    return fold;
  }

  function controls() {
    const options = timeline.series.map((each) => element("option", { selected: each === view.series }, each.name));
    const fleet = element("select", { ariaLabel: "Series" }, ...options);
    fleet.onchange = () => showWhole(timeline.series[fleet.selectedIndex]);
    const drawnFirst = new Set([...view.channels.filter((name) => timeline.channels.includes(name)), ...timeline.channels]);
    const labels = [...drawnFirst].map((name) => {
      const box = element("input", { type: "checkbox", checked: view.channels.includes(name) });
      box.onchange = () => {
        view.channels = box.checked ? [...view.channels, name] : view.channels.filter((each) => each !== name);
        draw();
      };
      return element("label", {}, box, name, timeline.inputs.includes(name) && element("small", {}, "input"));
    });
    const search = element("input", { type: "search", placeholder: "Find a channel" });
    search.oninput = () =>
      labels.forEach((label) => (label.hidden = !label.textContent.toLowerCase().includes(search.value.toLowerCase())));
    return [
      ...(view.series.name !== null && !view.event ? [element("h3", {}, "Series, worst first"), fleet] : []),
      labels.length ? element("h3", {}, "Channels drawn") : element("p", {}, "Give the report its data to see the channels."),
      labels.length > 12 && search,
      element("div", { className: "picker" }, ...labels),
      view.event?.detail?.members.length && memberFold(view.event.detail.members),
    ];
  }

  showWhole(timeline.series[0]);
  chart.on("plotly_relayout", (change) => {
    const range = change["xaxis.range"] ?? [change["xaxis.range[0]"], change["xaxis.range[1]"]];
    if (range.includes(undefined)) return;
    view.range = range.map(fromAxis);
    draw();
  });
  chart.on("plotly_doubleclick", () => showWhole(view.series));
  for (const row of rows) {
    row.onclick = (click) => click.target.closest("button") || choose(Number(row.dataset.event));
    row.onkeydown = (press) => press.key === "Enter" && press.target === row && row.click();
  }
}
