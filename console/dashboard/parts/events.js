// Lists of events, newest first.

import { refined } from '../address.js';
import { h } from '../dom.js';
import { get } from '../server.js';
import { count, short } from '../words.js';
import { badge, icon } from './states.js';
import { at, empty, hostLink, listFilter, rolloutLink, table } from './widgets.js';

const KINDS = ['rollout', 'wave', 'host', 'wait', 'download', 'command', 'run', 'alert', 'release', 'presence', 'access', 'rejection'];
/** The kinds that tell the story of a fleet without naming each host. */
export const MILESTONES = 'rollout,wave,command,alert,release,rejection';
const PAGE = 50;
const CHIPS = 2;

export const kindFilter = (filter) =>
  listFilter('kind', filter, 'All kinds', [[MILESTONES, 'milestones'], ...KINDS], 'before');

export const loadEvents = (path, { kind, text, before }, more) =>
  get(path, { kind, q: text, before, order: 'newest', limit: PAGE + 1, ...more });

const chips = (all) => [
  all.slice(0, CHIPS).map((text) => [' ', h('span.chip', text)]),
  all.length > CHIPS && [' ', h('span.chip', { title: all.slice(CHIPS).join('\n') }, `${all.length - CHIPS} more`)],
];

function what({ kind, transition, to, alert }) {
  if (transition) return h('span', { title: transition }, badge(to));
  if (alert) return alert.message ? h('span.badge.bad', icon('warn'), 'Alert') : badge('Cleared', 'skip');
  return kind === 'rejection' ? badge('Rejected', 'bad') : h(kind === 'command' ? 'b.kind' : 'span.kind', kind);
}

/** `known` is `'host'` or `'rollout'`, if the whole page is about one. */
export function eventTable(events, known) {
  if (!events.length) return empty('No events match.');
  const row = ({ seq, ts, rollout, host, hosts = [], reason, budgets, ...event }) =>
    h('tr', { key: seq },
      h('td.dim.tight', at(ts)),
      h('td.tight', what(event)),
      h('td.subject',
        known !== 'rollout' && rollout && [rolloutLink(rollout), ' '],
        known !== 'host' && host && hostLink(host),
        known !== 'host' && hosts.length > 0 && h('span', { title: hosts.slice(0, 30).join(' ') }, count(hosts.length, 'host'))),
      h('td.wide', { title: short(reason) !== reason && reason }, short(reason),
        chips(Object.entries(budgets).map(([name, use]) => `${name}: ${use}`))));
  return table('events', ['Time', 'What', 'About', 'Why'], events.map(row));
}

export function eventPage(events, filter, known) {
  const hasOlder = events.length > PAGE;
  return [
    eventTable(events.slice(0, PAGE), known),
    (hasOlder || filter.before) && h('div.pager',
      filter.before && h('a.button', { key: 'newest', href: refined({ before: null }) }, 'Newest'),
      hasOlder && h('a.button', { key: 'older', href: refined({ before: events[PAGE - 1].seq }) }, 'Older')),
  ];
}
