// One host. It leads with why it has, or has not, upgraded.

import { to } from '../address.js';
import { h } from '../dom.js';
import { eventPage, kindFilter, loadEvents } from '../parts/events.js';
import { badge, lookOf } from '../parts/states.js';
import { ago, card, command, empty, facts, rolloutLink, textFilter } from '../parts/widgets.js';
import { get, segment } from '../server.js';
import { short } from '../words.js';
import { presence } from './hosts.js';

const TROUBLE = ['log-lost', 'bus-limit', 'failed', 'quarantined', 'revoked', 'suspended', 'compliance', 'stale', 'offline', 'drifted', 'clock-skew',
  'unobservable', 'unhealthy', 'shared-key'];

export function host(name) {
  let detail, events;
  return {
    title: name,
    async load(filter) {
      detail = await get(`hosts/${segment(name)}`);
      events = await loadEvents('events', filter, { host: name }).catch((error) => error);
    },
    view(filter) {
      const { why, output } = detail;
      const look = TROUBLE.includes(why.code) ? 'bad' : why.command && detail.state === 'Pending' ? 'pause' : lookOf(detail.state);
      return [
        h('div.heading', h('h1', name), badge(detail.state), presence(detail)),
        h('section.card.why', { class: look }, h('h2', 'Why: ', why.code.replaceAll('-', ' ')), h('p', short(why.reason)),
          why.command && command(why.command)),
        h('div.columns',
          h('div.stack',
            output && card('Output of the failed switch', null, h('pre', { tabindex: 0 }, output)),
            card('Probes', null, probes(detail.probes)),
            card('History', h('div.filters', textFilter('text', filter, 'Filter', 'before'), kindFilter(filter)),
              events.message ? empty(events.message) : eventPage(events, filter, 'host'))),
          h('div.stack', card('About', null, about(detail)),
            card('Commands', null, h('div.commands', command(`nixfleet host ${detail.held ? 'unhold' : 'hold'} ${name}`),
              command(`nixfleet host show ${name}`))))),
      ];
    },
  };
}

function probes(results) {
  if (!results.length) return empty('No probe has reported.');
  const failedFirst = results.toSorted((one, other) => (other.failure !== null) - (one.failure !== null));
  return h('ul.probes', failedFirst.map(({ name, enforced, failure }) =>
    h('li', { key: name },
      h('div.line', failure === null ? badge('Passing', 'good') : badge('Failing', 'bad'), h('b', name),
        !enforced && h('span.dim', 'only observed')),
      failure && h('pre', { tabindex: 0 }, failure))));
}

function about({ channel, rollout, wave, closure, target, quarantined, tags, reportedAt, agent, fingerprint, pendingKey,
  rebootReason }) {
  return facts({
    Channel: h('a', { href: to('hosts', '', { channel }) }, channel),
    Rollout: rollout && [rolloutLink(rollout), `, wave ${wave}`],
    Runs: closure ? h('code', closure) : 'unknown',
    Target: target && (target === closure ? 'what it runs' : h('code', target)),
    Quarantined: quarantined.length > 0 && quarantined.map((name) => h('div', h('code', name))),
    'Reboot pending': rebootReason,
    Tags: tags.length > 0 && tags.map((q) => [h('a.chip', { href: to('hosts', '', { q }) }, q), ' ']),
    Reported: reportedAt ? ago(reportedAt) : 'never',
    Agent: agent?.version,
    [pendingKey ? 'Offered key' : 'Key']: fingerprint && h('code', fingerprint),
  });
}
