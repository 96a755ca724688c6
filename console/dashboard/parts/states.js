// How states look. Each has a shape and a word as well as a colour.

import { h } from '../dom.js';
import { number, sum } from '../words.js';

/** A look names both a symbol and a colour. */
const LOOKS = {
  Converged: 'good', Terminal: 'good', Succeeded: 'good', Completed: 'good',
  Soaking: 'soak', Converging: 'soak',
  Activating: 'move', Active: 'move', Opening: 'move', Running: 'move', Assigned: 'move',
  Deferred: 'pause', Halted: 'pause', 'Timed out': 'pause',
  Failed: 'bad', Lost: 'bad', Refused: 'bad',
  Reverted: 'back', 'Rolling back': 'back',
  Skipped: 'skip', Cancelled: 'skip', Superseded: 'skip', Pruned: 'skip',
};
const WORDS = { Terminal: 'Succeeded' };

/** In the order of a progress bar. */
export const HOST_STATES = ['Converged', 'Soaking', 'Activating', 'Deferred', 'Failed', 'Reverted', 'Skipped', 'Pending'];

const ORDER = ['Succeeded', 'Running', ...HOST_STATES];

export const lookOf = (state) => LOOKS[state] ?? 'wait';
export const icon = (look) => h('svg.icon', { 'aria-hidden': 'true' }, h('use', { href: `#${look}` }));
export const badge = (state, look = lookOf(state)) =>
  h('span.badge', { class: look, title: WORDS[state] && state }, icon(look), WORDS[state] ?? state);

export const rolloutState = ({ state, rollingBack, endedAt }) => (rollingBack && !endedAt ? 'Rolling back' : state);
export const hostState = ({ state, skipped }) => (skipped && state === 'Pending' ? 'Skipped' : state);

/** Hosts by state, over some waves. Those that are skipped do not count as Pending. */
export function tally(waves) {
  const counts = {};
  for (const { states, skipped } of waves) {
    const passedOver = Math.min(skipped, states.Pending ?? 0);
    const shown = { ...states, Pending: (states.Pending ?? 0) - passedOver, Skipped: passedOver };
    for (const state in shown) counts[state] = (counts[state] ?? 0) + shown[state];
  }
  return counts;
}

export const total = (counts) => sum(Object.values(counts));
export const present = (counts) =>
  [...new Set([...ORDER, ...Object.keys(counts)])].filter((state) => counts[state]);

export function bar(counts) {
  const label = present(counts).map((state) => `${number(counts[state])} ${state}`).join(', ') || 'no hosts';
  return h('div.bar', { role: 'img', 'aria-label': label, title: label },
    present(counts).map((state) => h('i.fill', { class: lookOf(state), style: `flex-grow:${counts[state]}` })));
}

/** With `linkOf`, each entry is a link, and the `chosen` one is marked. */
export function legend(counts, linkOf, chosen) {
  const states = [...new Set([...present(counts), chosen].filter(Boolean))];
  return h('div.legend', states.map((state) =>
    h(linkOf ? 'a' : 'span', { key: state, class: lookOf(state), href: linkOf?.(state), 'aria-current': state === chosen && 'true' },
      icon(lookOf(state)), h('b', number(counts[state] ?? 0)), state)));
}
