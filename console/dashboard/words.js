// Numbers, times and names as people read them.

import { now } from './server.js';

const numbers = new Intl.NumberFormat('en');
const clockTimes = new Intl.DateTimeFormat('en-GB', { timeStyle: 'medium' });
const days = new Intl.DateTimeFormat('en-GB', { day: 'numeric', month: 'short' });

export const number = (value) => numbers.format(value);
export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? '' : 's'}`;
export const sum = (values) => values.reduce((total, value) => total + value, 0);
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** Formats a duration in its two largest units, as the CLI does. */
export function span(milliseconds) {
  const seconds = Math.max(0, Math.round(milliseconds / 1000));
  const units = [[86400, 'd'], [3600, 'h'], [60, 'm'], [1, 's']];
  const index = units.findIndex(([size]) => seconds >= size);
  if (index < 0) return '0s';
  const [[size, unit], smaller] = [units[index], units[index + 1]];
  const rest = smaller && Math.floor((seconds % size) / smaller[0]);
  return `${Math.floor(seconds / size)}${unit}${rest ? ` ${rest}${smaller[1]}` : ''}`;
}

export const since = (time) => span(now() - Date.parse(time));

/** Formats a time in the reader's zone, with the date unless that is today. */
export function clock(time) {
  const date = new Date(time);
  const isToday = date.toDateString() === new Date(now()).toDateString();
  return `${isToday ? '' : `${days.format(date)} `}${clockTimes.format(date)}`;
}

/** Cuts each commit or store hash to its first characters. */
export const short = (name) => name.replace(/\b([0-9a-z]{8})[0-9a-z]{24,}/g, '$1');
