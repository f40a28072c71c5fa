// Axes for any values and times. `share` puts one between 0 and 1, and ticks are [value, label].

const TIME_STEPS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200];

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
  return { share: (at) => (at - start) / span, at: (share) => start + share * span, ticks: timeTicks(start, start + span, mostTicks) };
}

const wallDay = (at) => Math.floor(wallMs(at) / DAY_MS);
const startsDay = (at) => wallDay(at) !== wallDay(at - 1);

/** At round times of the viewer's clock, so they are unevenly spaced where that changes. */
function timeTicks(start, end, mostTicks) {
  const least = (end - start) / mostTicks;
  const step = TIME_STEPS_S.map((seconds) => 1000 * seconds).find((each) => each >= least);
  const times = step ? roundTimes(start, end, step) : midnights(start, end, Math.ceil(least / DAY_MS));
  return times.map((at) => [at, startsDay(at) ? DAY.format(at) : clock(at).slice(0, step < MINUTE_MS ? 8 : 5)]);
}

function roundTimes(start, end, step) {
  const grain = Math.min(step, ZONE_GRAIN_MS);
  const times = [];
  for (let at = Math.ceil(start / grain) * grain; at <= end; at += grain) {
    if (wallMs(at) % step === 0 || startsDay(at)) times.push(at);
  }
  return times;
}

function midnights(start, end, daysApart) {
  const times = [];
  for (let day = Math.ceil((wallDay(start) + 1) / daysApart) * daysApart; day <= wallDay(end); day += daysApart) {
    times.push(new Date(1970, 0, 1 + day).getTime());
  }
  return times;
}
