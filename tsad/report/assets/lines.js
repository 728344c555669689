// From stored lines to the few points that a view needs. A line is {at, values}, in time order.
"use strict";

const BUCKETS = 900;

// The first index whose place is not before `place`.
function indexAt(at, place) {
  let [low, high] = [0, at.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (at[middle] < place) low = middle + 1;
    else high = middle;
  }
  return low;
}

// The points of `line` in `range`, with those of `finer` wherever it has any, thinned to highs and lows.
function visible(line, finer, range, breaks) {
  const points = { at: [], values: [] };
  const width = (range[1] - range[0]) / BUCKETS;
  const take = (source, from, to) => {
    const first = Math.max(from, indexAt(source.at, range[0]) - 1, 0);
    const stop = Math.min(to, indexAt(source.at, range[1]) + 1, source.at.length);
    thinInto(points, source, first, stop, width);
  };
  if (line) take(line, 0, finer ? indexAt(line.at, finer.at[0]) : Infinity);
  if (finer) take(finer, 0, Infinity);
  if (line && finer) {
    const next = indexAt(line.at, finer.at.at(-1));
    take(line, next + (line.at[next] === finer.at.at(-1)), Infinity);
  }
  return broken(points, breaks, width);
}

// The points, with a blank one in each gap that is wide enough to see. `breaks` are where stretches start.
function broken({ at, values }, breaks, width) {
  const stretchOf = (place) => indexAt(breaks, place) + (breaks[indexAt(breaks, place)] === place);
  const isGap = (index) => at[index] - at[index - 1] > width && stretchOf(at[index]) > stretchOf(at[index - 1]);
  return {
    at: at.flatMap((place, index) => (isGap(index) ? [at[index - 1], place] : [place])),
    values: values.flatMap((value, index) => (isGap(index) ? [null, value] : [value])),
  };
}

function thinInto(points, { at, values }, first, stop, width) {
  const add = (place, value) => {
    points.at.push(place);
    points.values.push(Number.isNaN(value) ? null : value);
  };
  for (let start = first, end; start < stop; start = end) {
    let [low, high] = [start, start];
    for (end = start + 1; end < stop && Math.abs(at[end] - at[start]) < width; end++) {
      if (values[end] < values[low] || Number.isNaN(values[low])) low = end;
      if (values[end] > values[high] || Number.isNaN(values[high])) high = end;
    }
    for (const index of new Set([Math.min(low, high), Math.max(low, high)])) add(at[index], values[index]);
  }
}

// One copy of the points for each colour of C-AMDATS, blank where another pattern holds.
function byPattern(points, { starts, ends, colours, palette }) {
  const owners = points.at.map((place) => {
    const next = indexAt(starts, place);
    const run = starts[next] === place ? next : next - 1;
    return run >= 0 && place <= ends[run] ? Math.round(colours[run]) : 0;
  });
  return [...new Set(owners)].map((owner) => ({
    colour: palette[owner],
    at: points.at,
    values: points.values.map((value, index) => (owners[index] === owner || owners[index - 1] === owner ? value : null)),
  }));
}

// The spans in `range`, each at least a few pixels wide, and joined where they would then touch.
function visibleSpans(starts, ends, range) {
  const least = (range[1] - range[0]) / 300;
  const spans = [];
  for (let index = 0; index < starts.length; index++) {
    const spare = Math.max(0, least - (ends[index] - starts[index])) / 2;
    const [start, end] = [starts[index] - spare, ends[index] + spare];
    if (end < range[0] || start > range[1]) continue;
    if (spans.length && start <= spans.at(-1)[1]) spans.at(-1)[1] = Math.max(end, spans.at(-1)[1]);
    else spans.push([start, end]);
  }
  return spans;
}

// The starts and ends of the runs of labelled points.
function marked({ at, values }) {
  const [starts, ends] = [[], []];
  values.forEach((value, index) => {
    if (!(value > 0.5)) return;
    if (!(values[index - 1] > 0.5)) starts.push(at[index]);
    if (!(values[index + 1] > 0.5)) ends.push(at[index]);
  });
  return [starts, ends];
}
