// Numbers, times and prefixes, for people. Times are milliseconds, and shown in UTC like events.

const count = (number) => number.toLocaleString("en-US");
const plural = (number, one, many = `${one}s`) => `${count(number)} ${number === 1 ? one : many}`;
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
const clamp = (number, low, high) => Math.min(Math.max(number, low), high);

function rate(value, unit) {
  if (unit === "share") return `${+(100 * value).toPrecision(3)}%`;
  const rounded = +value.toPrecision(3);
  const power = clamp(Math.floor(Math.log10(rounded) / 3), 0, 4);
  return `${+(rounded / 1000 ** power).toPrecision(3)}\u00a0${["", "k", "M", "G", "T"][power]}${unit}`;
}

/** A share is shown as 0% or 100% only if it is exactly that. */
function percent(share) {
  if (share > 0 && share < 0.0005) return "<0.1%";
  if (share >= 0.995 && share < 1) return `${(100 * Math.min(share, 0.999)).toFixed(1)}%`;
  return `${(100 * share).toFixed(share > 0 && share < 0.0995 ? 1 : 0)}%`;
}

/** Rounds up to two digits. */
function roundedUp(value) {
  const step = 10 ** (Math.floor(Math.log10(value || 1)) - 1);
  return Math.ceil(+(value / step).toPrecision(6)) * step;
}

function duration(time) {
  const seconds = Math.max(time, 0) / 1000;
  if (seconds < 1) return `${Math.round(1000 * seconds)}\u00a0ms`;
  if (seconds < 120) return `${Math.round(seconds)}\u00a0s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)}\u00a0min`;
  if (seconds < 172800) return `${+(seconds / 3600).toFixed(1)}\u00a0h`;
  return `${count(Math.round(seconds / 86400))}\u00a0days`;
}

const timeOf = (rfc3339) => Date.parse(`${rfc3339.slice(0, 19)}Z`) + 1000 * rfc3339.slice(19, -1);
const day = (time) => new Date(time).toISOString().slice(0, 10);
const clock = (time, fine) => new Date(time).toISOString().slice(11, fine ? 23 : 19);
const dated = (time, now) => (day(time) === day(now) ? clock(time) : `${day(time)} ${clock(time)}`);
const direction = (by) => (by === "src" ? "from" : "to");

/** A canonical prefix as a string of bits after its family, so that covering is `startsWith`. */
function bitsOf(prefix) {
  const [address, length] = prefix.split("/");
  const binary = (base, width) => (part) => parseInt(part, base).toString(2).padStart(width, "0");
  const group = (part) => part.includes(".")
    ? part.split(".").map(binary(10, 8)).join("") : binary(16, 16)(part);
  const [head, tail = ""] = address.split("::").map((run) => run && run.split(":").map(group).join(""));
  const bits = head.padEnd(address.includes(":") ? 128 - tail.length : 0, "0") + tail;
  return (address.includes(":") ? "6" : "4") + bits.slice(0, Number(length));
}
