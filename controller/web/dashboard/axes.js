// Axes for any values and times. `share` puts one between 0 and 1, and ticks are [value, label].

const DAY_MS = 86_400_000;
const TIME_STEPS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200];
const DAY = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short" });

/** Without the noise of binary fractions. */
function reading(value) {
  const rounded = Number(value.toPrecision(15));
  const shown = Number.isFinite(rounded) ? rounded : value;
  const size = Math.abs(shown);
  return size >= 1e12 || (size > 0 && size < 1e-4) ? shown.toExponential() : String(shown);
}

/** Spans are halved throughout, since a whole one may overflow. */
function valueAxis(values) {
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const size = Math.max(-least, most);
  const isFlat = most / 2 - least / 2 <= Math.max(size * 1e-13, 1e-300);
  const margin = !isFlat ? (most / 2 - least / 2) / 8 : size > 1e-290 ? size / 10 : 1;
  const [low, high] = [least - margin, most + margin].map((end) => clamp(end, -Number.MAX_VALUE, Number.MAX_VALUE));
  const half = high / 2 - low / 2;
  const power = Number(`1e${Math.floor(Math.log10(half / 3))}`);
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((each) => each >= half / 3);
  const first = Math.ceil(low / step);
  const ticks = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step);
  return { share: (value) => (value / 2 - low / 2) / half, ticks: ticks.map((value) => [value, reading(value)]) };
}

function timeAxis(times, mostTicks) {
  const [first, last] = [Math.min(...times), Math.max(...times)];
  const margin = Math.max(2000 - (last - first), 0) / 2;
  const [start, span] = [first - margin, last - first + 2 * margin];
  const least = span / mostTicks;
  const step = TIME_STEPS_S.map((seconds) => 1000 * seconds).find((each) => each >= least)
    ?? Math.ceil(least / DAY_MS) * DAY_MS;
  const zone = new Date(last).getTimezoneOffset() * 60_000;
  const ticks = [];
  for (let at = Math.ceil((start - zone) / step) * step + zone; at <= start + span; at += step) {
    const time = step < 60_000 ? clock(at) : clock(at).slice(0, 5);
    ticks.push([at, step >= DAY_MS || time === "00:00" ? DAY.format(at) : time]);
  }
  return { share: (at) => (at - start) / span, ticks };
}
