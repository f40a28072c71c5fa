// The numbers in samples, and the stretches in which they were measured without a break.

const PLAIN_KEY = "value";
const PLAIN_NUMBER = /^[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|nan|inf(inity)?)$/i;
// Python writes NaN and Infinity into JSON. Strings are matched only to be skipped.
const STRING_OR_NOT_FINITE = /("(?:[^"\\]|\\.)*"?)|NaN|-?Infinity/gs;
const KEYS_KEPT = 40;
const KEY_DEPTH = 3;
const SAMPLE_CHARACTERS = 300;
const GAP_INTERVALS = 3;
const SHORTEST_GAP_MS = 1000; // anything less is jitter

function digestSample({ time, point, number, value }) {
  const text = value.length > SAMPLE_CHARACTERS ? `${value.slice(0, SAMPLE_CHARACTERS)}…` : value;
  return { time, point, number, text, numbers: numbersIn(value.trim()) };
}

/** By key. One that is not finite stands for a failed reading. */
function numbersIn(text) {
  if (PLAIN_NUMBER.test(text)) return new Map([[PLAIN_KEY, Number(text)]]);
  if (!text.startsWith("{")) return new Map();
  try {
    const parsed = JSON.parse(text.replace(STRING_OR_NOT_FINITE, (_, string) => string ?? "null"));
    return new Map(numericEntries(parsed, KEY_DEPTH).slice(0, KEYS_KEPT));
  } catch {
    return new Map();
  }
}

const numericEntries = (object, depth) =>
  Object.entries(object).flatMap(([key, value]) => {
    if (typeof value === "number" || value === null) return [[printable(key), value ?? NaN]];
    if (typeof value !== "object" || Array.isArray(value) || depth === 1) return [];
    return numericEntries(value, depth - 1).map(([inner, number]) => [`${printable(key)}.${inner}`, number]);
  });

const keysOf = ({ numbers }) => [...numbers.keys()].filter((key) => Number.isFinite(numbers.get(key)));

/**
 * One point's samples, `step` numbers apart, as lists of [time, value]. They are split at a silence,
 * a lost sample or a failed reading.
 */
function stretchesOf(samples, key, step) {
  const times = samples.filter(({ numbers }) => numbers.has(key)).map(({ at }) => at);
  const intervals = times.slice(1).map((at, n) => at - times[n]).sort((a, b) => a - b);
  const longest = Math.max(GAP_INTERVALS * (intervals[(intervals.length - 1) >> 1] ?? 0), SHORTEST_GAP_MS);
  const stretches = [];
  let open = null;
  samples.forEach(({ at, number, numbers }, n) => {
    if (open && (number >= samples[n - 1].number + 2 * step || at - open.at(-1)[0] > longest)) open = null;
    if (!numbers.has(key)) return;
    if (!Number.isFinite(numbers.get(key))) open = null;
    else if (open) open.push([at, numbers.get(key)]);
    else stretches.push((open = [[at, numbers.get(key)]]));
  });
  return stretches;
}
