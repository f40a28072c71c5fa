// Figures as people read and type them.

const UNIT_SECONDS = { w: 604800, d: 86400, h: 3600, m: 60, s: 1 };
const DURATION_TERM = /(\d+(?:\.\d+)?)\s*(w(?:eeks?)?|d(?:ays?)?|h(?:ours?|rs?)?|m(?:in(?:ute)?s?)?|s(?:ec(?:ond)?s?)?)\s*/g;
const FIGURE = new Intl.NumberFormat("en", { maximumFractionDigits: 1 });
const CLOCK = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
// Controls, line breaks, and the marks that reorder text.
const UNPRINTABLE = /(?!\t)[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const figure = (value) => FIGURE.format(value);
const percent = (share) => `${Math.round(100 * share)}%`;
const counted = (count, noun) => `${figure(count)} ${noun}${count === 1 ? "" : "s"}`;
const place = ([x, y]) => `(${x}, ${y})`;
const some = (names, most = 5) =>
  names.slice(0, most).join(", ") + (names.length > most ? ` and ${figure(names.length - most)} more` : "");
const clock = (time) => CLOCK.format(new Date(time));
const ago = (seconds) => `${duration(Math.max(seconds, 0))} ago`;

/** A program's text as one line, with escapes for what would act instead of show. */
const printable = (text) =>
  text.replace(UNPRINTABLE, (sign) => `\\u${sign.charCodeAt(0).toString(16).padStart(4, "0")}`);

function joules(value) {
  if (Math.abs(value) >= 1e6) return `${figure(value / 1e6)} MJ`;
  return Math.abs(value) >= 1e3 ? `${figure(value / 1e3)} kJ` : `${figure(value)} J`;
}

function bytes(count) {
  if (count >= 1e6) return `${figure(count / 1e6)} MB`;
  return count >= 1e3 ? `${figure(count / 1e3)} kB` : counted(count, "byte");
}

/** The largest units, which are two as `vsn` prints them. */
function duration(seconds, units = 2) {
  let rest = Math.round(seconds);
  const parts = [];
  for (const unit of "dhms") {
    const amount = Math.floor(rest / UNIT_SECONDS[unit]);
    rest %= UNIT_SECONDS[unit];
    if (amount || parts.length) parts.push(amount ? amount + unit : "");
  }
  return parts.slice(0, units).filter(Boolean).join(" ") || "0s";
}

const exactDuration = (seconds) => duration(seconds, Infinity);

function parseDuration(text) {
  let seconds = 0;
  const rest = text.trim().toLowerCase().replace(DURATION_TERM, (_, amount, unit) => {
    seconds += amount * UNIT_SECONDS[unit[0]];
    return "";
  });
  if (rest || !seconds) throw new Error(`"${text}" is not a duration such as 5h or 1h 30m`);
  return seconds;
}

function describeRouteChange({ node, source, target, quality, cause }) {
  if (!target) return `${node} lost its route through ${source}: ${cause}`;
  const link = quality === null ? "" : ` (quality ${percent(quality)})`;
  return `${node} changed parent from ${source} to ${target}${link}: ${cause}`;
}

function describeMove({ request, point, source, target }) {
  const what = request ? `point ${point} of ${request}` : "another tenant's point";
  if (source && target) return `${what} moves from ${source} to ${target}`;
  return target ? `${what} goes to ${target}` : `${what} has no host left`;
}
