// Every rollout, newest first.

import { h } from '../dom.js';
import { badge, bar, rolloutState, tally } from '../parts/states.js';
import { ago, empty, listFilter, pager, rolloutLink, startOf, table, textFilter } from '../parts/widgets.js';
import { get, now } from '../server.js';
import { short, span } from '../words.js';

const PAGE = 50;

export const duration = ({ openedAt, endedAt }) => span((endedAt ? Date.parse(endedAt) : now()) - Date.parse(openedAt));

export function rollouts() {
  let all;
  const row = (rollout) =>
    h('tr', { key: `${rollout.id} ${rollout.attempt}` },
      h('td.subject', rolloutLink(rollout.id), rollout.attempt > 1 && h('span.dim', ` attempt ${rollout.attempt}`)),
      h('td.tight', badge(rolloutState(rollout))),
      h('td.progress', bar(tally(rollout.waves))),
      h('td.tight.dim', ago(rollout.openedAt)),
      h('td.tight.dim', duration(rollout)),
      h('td.wide', short(rollout.reason)));
  return {
    title: 'Rollouts',
    async load() {
      all = (await get('rollouts')).reverse();
    },
    view(filter, status) {
      const text = filter.q?.trim().toLowerCase() ?? '';
      const shown = all.filter(({ id, channel, reason }) =>
        (!filter.channel || channel === filter.channel) && `${id} ${reason}`.toLowerCase().includes(text));
      const start = startOf(filter, shown.length, PAGE);
      return h('section.card',
        h('header', h('h1', 'Rollouts'), h('div.filters', textFilter('q', filter, 'Ref or reason'),
          listFilter('channel', filter, 'All channels', status.channels.map(({ name }) => name)))),
        shown.length ? table('', ['Rollout', 'State', 'Hosts', 'Opened', 'Took', 'Why'], shown.slice(start, start + PAGE).map(row))
          : empty('No rollouts match.'),
        pager(start, PAGE, shown.length));
    },
  };
}
