// The fleet at a glance: what needs a person, then channels, budgets and the latest news.

import { refined, to } from '../address.js';
import { h } from '../dom.js';
import { MILESTONES, eventTable } from '../parts/events.js';
import { badge, bar, icon, legend, rolloutState, tally, total } from '../parts/states.js';
import { ago, alertList, card, empty, facts, listFilter, pager, rolloutLink, startOf } from '../parts/widgets.js';
import { get, now } from '../server.js';
import { clock, count, number, short, span } from '../words.js';

const ALERTS = 4;
const BUDGETS = 8;

export function overview() {
  let events;
  return {
    title: 'Overview',
    async load() {
      // The rest of this page must show even while the list of events is being rebuilt.
      events = await get('events', { kind: MILESTONES, order: 'newest', limit: 8 }).catch(() => null);
    },
    view: (filter, status) => [
      h('h1.unseen', 'Overview'),
      attention(status),
      h('div.columns',
        h('div.stack', card('Channels', status.channels.length > 1 && h('span.dim', 'in the order that releases pass'),
          status.channels.length ? h('ol.channels', status.channels.map((each) => channel(each, status.release)))
            : empty('No release has been verified yet.')),
          events && card('Latest', h('a', { href: to('events') }, 'All events'), eventTable(events))),
        h('div.stack', fleet(status), budgets(status.budgets, filter))),
    ],
  };
}

function attention({ attention, alerts }) {
  if (!alerts) return h('section.card.calm.good', icon('good'), h('h2', 'Nothing needs a person'));
  return card('Needs a person', alerts > ALERTS && h('a', { href: to('alerts') }, `All ${count(alerts, 'alert')}`),
    alertList(attention.slice(0, ALERTS)));
}

function channel({ name, rollout, queued, freshUntil }, release) {
  return h('li', { key: name },
    h('div.line',
      h('h3', rollout ? h('a', { href: to('rollouts', rollout.id) }, name, h('span.ref', short(rollout.id.slice(name.length)))) : name),
      rollout && badge(rolloutState(rollout)),
      rollout && h('span.dim', rollout.endedAt ? ago(rollout.endedAt) : ['opened ', ago(rollout.openedAt)]),
      freshUntil && freshness(freshUntil, release)),
    rollout ? [
      waves(rollout),
      legend(tally(rollout.waves), (state) => to('rollouts', rollout.id, { state })),
      !['Active', 'Terminal'].includes(rollout.state) && h('p.dim', short(rollout.reason)),
    ] : !queued && h('p.dim', 'No rollout has opened.'),
    queued && h('p.queued', badge('Queued'), ' ', rolloutLink(queued.id), ' ', h('span.dim', short(queued.wait))));
}

/** Widths follow the root of a wave's size, so that a canary still shows beside thousands. */
export function waves({ waves, wave: reached, endedAt }) {
  return h('ol.waves', waves.map((wave, index) => {
    const hosts = total(tally([wave]));
    const isCurrent = !endedAt && !wave.passed && index === reached;
    return h('li', { style: `flex-grow:${Math.sqrt(hosts) || 1}`, 'aria-current': isCurrent && 'step' }, bar(tally([wave])),
      h('small', { title: `Wave ${index}: ${count(hosts, 'host')}` },
        wave.passed ? icon('good') : wave.needsApproval && icon('pause'), `wave ${index}`));
  }));
}

function freshness(until, release) {
  const left = Date.parse(until) - now();
  const window = Date.parse(until) - Date.parse(release?.signedAt);
  const look = left <= 0 ? 'bad' : left < window / 4 ? 'pause' : null;
  return h('span.end', { class: look ? `badge ${look}` : 'dim', title: `Its signature is good until ${clock(until)}` },
    look && icon('warn'), left > 0 ? `fresh for ${span(left)}` : `stale for ${span(-left)}`);
}

function fleet({ hosts, online, rebootPending, release }) {
  const figure = (value, label, filter, look) =>
    h('a', { href: to('hosts', '', filter), class: look }, h('b', number(value)), label);
  return card('Fleet', null,
    h('div.figures', figure(hosts, 'hosts'), figure(online, 'online', { online: 'true' }),
      figure(hosts - online, 'offline', { online: 'false' }, online < hosts && 'pause'),
      rebootPending > 0 && figure(rebootPending, 'to reboot', { rebootPending: 'true' }, 'pause')),
    release && facts({
      Release: h('code', { title: release.digest }, release.digest.slice(0, 12)),
      Signed: ago(release.signedAt),
      Commit: release.ciCommit && h('code', { title: release.ciCommit }, short(release.ciCommit)),
    }));
}

function budgets(all, filter) {
  const fullest = all.toSorted((one, other) => other.used / other.cap - one.used / one.cap || one.name.localeCompare(other.name, 'en', { numeric: true }));
  const shown = all.length <= BUDGETS || filter.budgets ? all : fullest.slice(0, BUDGETS);
  const budget = ({ name, used, cap, hosts }) =>
    h('li', { key: name },
      h('div.line', h('code', { title: `${name}: ${count(hosts, 'host')}` }, name),
        h('span.end', used >= cap && h('b', 'full · '), `${number(used)} of ${number(cap)}`)),
      h('div.bar', { 'aria-hidden': 'true' }, used > 0 && h('i.fill.move', { style: `flex-grow:${used}` }),
        used < cap && h('i.fill.wait', { style: `flex-grow:${cap - used}` })));
  return card('Disruption budgets',
    all.length > BUDGETS && h('a', { href: refined({ budgets: filter.budgets ? null : 'all' }) }, filter.budgets ? 'Fullest' : `All ${all.length}`),
    all.length ? h('ul.budgets', shown.map(budget)) : empty('The fleet file sets none.'));
}

export function alerts() {
  const PAGE = 50;
  let all;
  return {
    title: 'Alerts',
    async load() {
      all = await get('alerts');
    },
    view(filter) {
      const kinds = new Map(filter.kind ? [[filter.kind, 0]] : []);
      for (const { kind } of all) kinds.set(kind, (kinds.get(kind) ?? 0) + 1);
      const shown = all.filter(({ kind }) => !filter.kind || kind === filter.kind);
      const start = startOf(filter, shown.length, PAGE);
      return h('section.card',
        h('header', h('h1', 'Alerts'), h('div.filters',
          listFilter('kind', filter, 'All kinds', [...kinds].map(([kind, many]) => [kind, `${kind} (${number(many)})`])))),
        shown.length ? alertList(shown.slice(start, start + PAGE)) : empty(all.length ? 'No alerts match.' : 'Nothing needs a person.'),
        pager(start, PAGE, shown.length));
    },
  };
}
