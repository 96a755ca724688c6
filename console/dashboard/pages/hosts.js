// The hosts, a page at a time. The server filters them, so a large fleet is as quick as a small one.

import { h } from '../dom.js';
import { HOST_STATES, badge } from '../parts/states.js';
import { closure, empty, hostLink, listFilter, pager, startOf, table, textFilter } from '../parts/widgets.js';
import { request } from '../server.js';
import { number, sentence } from '../words.js';

const PAGE = 50;

export function presence({ online, held, standing, optional, rebootPending }) {
  const isBarred = ['suspended', 'revoked'].includes(standing);
  return [
    standing !== 'enrolled' ? badge(sentence(standing.replaceAll('-', ' ')), isBarred ? 'bad' : 'pause')
      : online ? h('span.dim', 'online') : badge('Offline', optional ? 'pause' : 'bad'),
    optional && [' ', h('span.dim', 'optional')],
    held && [' ', badge('Held', 'pause')],
    rebootPending && [' ', badge('Reboot pending', 'pause')],
  ];
}

export function hosts() {
  let page, matches;
  const row = (host) =>
    h('tr', { key: host.name }, h('td.subject', hostLink(host.name)), h('td.tight', badge(host.state)),
      h('td.tight', presence(host)), h('td.tight', host.channel), h('td.wide', closure(host.closure)));
  return {
    title: 'Hosts',
    async load(filter) {
      const { q, channel, state, online, held, rebootPending } = filter;
      const { body, headers } = await request('hosts',
        { q, channel, state, online, held, rebootPending, offset: startOf(filter), limit: PAGE });
      [page, matches] = [body, Number(headers.get('x-total-count'))];
    },
    view: (filter, status) =>
      h('section.card',
        h('header', h('h1', 'Hosts ', h('span.dim', number(matches))), h('div.filters',
          textFilter('q', filter, 'Name, tag or closure'),
          listFilter('channel', filter, 'All channels', status.channels.map(({ name }) => name)),
          listFilter('state', filter, 'All states', HOST_STATES.filter((state) => state !== 'Skipped')),
          listFilter('online', filter, 'Online or not', [['true', 'Online'], ['false', 'Offline']]),
          listFilter('held', filter, 'Held or not', [['true', 'Held'], ['false', 'Not held']]),
          listFilter('rebootPending', filter, 'Reboot or not', [['true', 'Reboot pending'], ['false', 'No reboot pending']]))),
        page.length ? table('', ['Host', 'State', 'Presence', 'Channel', 'Runs'], page.map(row)) : empty('No hosts match.'),
        pager(startOf(filter), PAGE, matches)),
  };
}
