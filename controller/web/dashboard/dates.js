// Dates in the viewer's zone, as people read and type them.

const ZONE = Intl.DateTimeFormat().resolvedOptions().timeZone;
const MINUTE_MS = 60_000;
const HOUR_MS = 3_600_000;
const DAY_MS = 86_400_000;
const ROUNDING_MS = 1000; // the controller gives dates to the second
const ZONE_GRAIN_MS = 15 * MINUTE_MS; // every zone's offset is a multiple of it
const SECONDS_SHOWN_MS = 10 * MINUTE_MS; // around now, which in a quick demo is everything
const DAY = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short" });
const WEEKDAY = new Intl.DateTimeFormat("en-GB", { weekday: "short" });

const twoDigits = (number) => String(number).padStart(2, "0");
const offsetMinutes = (at) => -new Date(at).getTimezoneOffset();

/** What the viewer's clock shows, in milliseconds as if it were UTC. */
const wallMs = (at) => at + offsetMinutes(at) * MINUTE_MS;

/** The offset from UTC near a change of the clocks, where a time of day may come twice. */
function clarifyingOffset(at) {
  if (offsetMinutes(at - HOUR_MS) <= offsetMinutes(at + HOUR_MS)) return "";
  const minutes = Math.abs(offsetMinutes(at));
  return ` ${offsetMinutes(at) < 0 ? "-" : "+"}${twoDigits(Math.floor(minutes / 60))}:${twoDigits(minutes % 60)}`;
}

function dayOf(time) {
  const date = new Date(time);
  const year = date.getFullYear() === new Date().getFullYear() ? "" : ` ${date.getFullYear()}`;
  return `${WEEKDAY.format(date)} ${DAY.format(date)}${year}`;
}

function timeOfDay(time) {
  const at = new Date(time).getTime();
  return clock(at).slice(0, Math.abs(at - Date.now()) < SECONDS_SHOWN_MS ? 8 : 5) + clarifyingOffset(at);
}

const when = (time) => `${dayOf(time)} ${timeOfDay(time)}`;
/** To the second, and with its day unless that is today. */
const stamp = (time) => (dayOf(time) === dayOf(Date.now()) ? clock(time) : `${dayOf(time).replace(/^\S+ /, "")} ${clock(time)}`);
const period = (start, end) => `${when(start)} to ${dayOf(start) === dayOf(end) ? timeOfDay(end) : when(end)}`;
const whenAndWait = (time, wait_s) => `${when(time)}, in ${duration(Math.max(wait_s, 0))}`;

/** As the controller reads a `start`. */
const typedMoment = (at) => new Date(wallMs(at)).toISOString().slice(0, 19).replace("T", " ") + clarifyingOffset(at);

/** The first change of the viewer's clocks between two times, if there is one. */
function clockChange(start, end) {
  const shift_s = 60 * (offsetMinutes(end) - offsetMinutes(start));
  if (!shift_s) return null;
  let at = Math.ceil(start / ZONE_GRAIN_MS) * ZONE_GRAIN_MS;
  while (offsetMinutes(at) === offsetMinutes(start)) at += ZONE_GRAIN_MS;
  return `the clocks go ${shift_s > 0 ? "forward" : "back"} ${duration(Math.abs(shift_s))} on ${dayOf(at)}`;
}
