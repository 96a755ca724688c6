// One rollout: its hosts by wave, when each was in flight, and its events.

import { refined, to } from '../address.js';
import { h } from '../dom.js';
import { eventPage, kindFilter, loadEvents } from '../parts/events.js';
import { TILES, cellSize, grid, patterns } from '../parts/grid.js';
import { badge, hostState, icon, legend, lookOf, rolloutState, tally, total } from '../parts/states.js';
import { timeline } from '../parts/timeline.js';
import { alertList, at, card, command, empty, textFilter } from '../parts/widgets.js';
import { get, segment } from '../server.js';
import { count, short, span } from '../words.js';
import { waves } from './overview.js';
import { duration } from './rollouts.js';

/** Lists are reloaded every 10 s for 10,000 hosts. In between, only state changes are fetched. */
const PAUSE_PER_HOST_MS = 1;

export function rollout(name) {
  let resolved, events, hosts, tracks, followed, lastMove, listed;
  /** `version` counts loads, so the timeline is recomputed only when it may have changed. */
  let [version, drawn] = [0, {}];

  async function loadDetail(path, { state, endedAt }, sequence) {
    const pause = state === listed.state ? hosts.size * PAUSE_PER_HOST_MS : 0;
    const isSettled = sequence === listed.sequence && endedAt;
    return !isSettled && !(Date.now() - listed.time < pause) && get(`${path}/state`);
  }

  async function loadMoves(path, after) {
    const { moves, more } = await get(`${path}/timeline`, { after });
    return more ? moves.concat(await loadMoves(path, moves.at(-1).seq)) : moves;
  }

  function take(moves) {
    for (const { seq, ts, host, state } of moves) {
      if (!tracks.has(host)) tracks.set(host, []);
      tracks.get(host).push({ time: Date.parse(ts), state });
      const known = hosts.get(host);
      if (known && known.state !== state) Object.assign(known, { state, reason: null });
      lastMove = seq;
    }
  }

  return {
    title: short(name),
    async load(filter, sequence) {
      const latest = await get(`rollouts/${segment(name)}/summary`);
      const [path, attempt] = [`rollouts/${segment(latest.id)}`, `${latest.id} ${latest.rollout?.attempt}`];
      const isNew = attempt !== followed;
      if (isNew) listed = {};
      const history = loadEvents(`${path}/events`, filter).catch((error) => error);
      // The grid must show even while the list of events is being rebuilt.
      const moves = latest.rollout ? await loadMoves(path, isNew ? 0 : lastMove).catch(() => []) : [];
      const detail = latest.rollout && (await loadDetail(path, latest.rollout, sequence));
      events = await history;

      // Apply all results together, so that the counts, the grid and the timeline agree.
      if (isNew) [followed, hosts, tracks, lastMove] = [attempt, new Map(), new Map(), 0];
      resolved = detail ? { ...latest, rollout: detail } : latest;
      take(moves);
      if (detail) {
        hosts = new Map(detail.hosts.map((host) => [host.name, host]));
        listed = { time: Date.now(), state: detail.state, sequence };
      }
      version++;
    },
    view(filter, status) {
      const { id, rollout, queued } = resolved;
      const alerts = status.attention.filter((alert) => alert.rollout === id);
      const history = card('Events',
        h('div.filters', textFilter('text', filter, 'Host or reason', 'before'), kindFilter(filter)),
        events.message ? empty(events.message) : eventPage(events, filter, 'rollout'));
      const heading = h('div.heading', h('h1', { title: id }, short(id)), badge(rollout ? rolloutState(rollout) : 'Queued'),
        rollout && h('span.dim', rollout.attempt > 1 && `attempt ${rollout.attempt} · `, 'opened ', at(rollout.openedAt),
          ` · ${rollout.endedAt ? 'took' : 'open for'} ${duration(rollout)}`),
        h('span.end', h('a', { href: `v1/rollouts/${segment(id)}` }, 'Signed manifest')));
      const waiting = queued && h('section.card.why.wait', h('h2', rollout ? 'Its next attempt waits' : 'Why it waits'), h('p', short(queued)));
      const trouble = alerts.length > 0 && h('section.card', { key: 'alerts' }, alertList(alerts));
      if (!rollout) return [heading, trouble || waiting, history];

      const text = filter.q?.trim().toLowerCase() ?? '';
      const key = [version, filter.q, filter.state, filter.from, innerWidth, Math.floor(Date.now() / 1000)].join(' ');
      if (drawn.key !== key) {
        const shown = [...hosts.values()].filter((host) =>
          (!filter.state || hostState(host) === filter.state) && (!text || `${host.name} ${host.reason ?? ''}`.toLowerCase().includes(text)));
        const byWave = rollout.waves.map(() => []);
        for (const host of shown) byWave[host.wave]?.push(new Cell(host));
        drawn = { key, byWave, matches: shown.length, timeline: timeline(shown, tracks, filter) };
      }
      const size = cellSize(drawn.matches);
      const isFiltered = filter.state || text;
      const choose = (state) => refined({ state: state === filter.state ? null : state, from: null });
      return [
        heading, trouble, waiting,
        h('section.card.summary', !trouble && rollout.state !== 'Active' && h('p', short(rollout.reason)), waves(rollout),
          h('div.commands', commands(rollout, status).filter((line) => !alerts.some((alert) => alert.command === line)).map(command))),
        card('Hosts', [legend(tally(rollout.waves), choose, filter.state), h('div.filters', textFilter('q', filter, 'Host or reason'))],
          patterns(size),
          drawn.matches === 0 && isFiltered ? empty('No hosts match.') : drawn.byWave.map((members, index) =>
            (members.length > 0 || !isFiltered) && h('section.wave', { key: index, class: rollout.waves.every((wave) => total(tally([wave])) <= TILES) && 'few' }, waveHeading(rollout, index), grid(index, members, size)))),
        card('Timeline', h('div.legend', ['Activating', 'Soaking'].map((state) => h('span', h('i.fill', { class: lookOf(state) }), state))), drawn.timeline),
        history,
      ];
    },
  };
}

/** A host as the grid needs it. `href` is lazy, as few of thousands of cells need it. */
class Cell {
  constructor(host) {
    [this.name, this.state, this.note] = [host.name, hostState(host), host.reason];
    this.look = lookOf(this.state);
  }

  get href() {
    return to('hosts', this.name);
  }
}

function waveHeading({ waves, wave: reached, endedAt }, index) {
  const wave = waves[index];
  const counts = tally([wave]);
  return h('div.line', h('h3', `Wave ${index}`),
    wave.passed ? h('span.mark.good', icon('good'), 'passed')
      : !endedAt && index === reached && h('span.mark.move', icon('move'), 'current'),
    wave.needsApproval && !endedAt && h('span.mark.pause', icon('pause'), 'needs approval'),
    h('span.dim', count(total(counts), 'host'), wave.soakSeconds > 0 && ` · soak ${span(wave.soakSeconds * 1000)}`),
    total(counts) > TILES && h('span.end', legend(counts)));
}

/** The command lines that apply in the rollout's current state. */
function commands(rollout, status) {
  const { id, waves, wave } = rollout;
  const isLatest = status.channels.some((channel) => channel.rollout?.id === id);
  const verbs = {
    Active: [waves[wave]?.needsApproval && 'approve', 'pause', 'rollback'],
    Converging: ['pause', 'rollback'],
    Halted: ['resume', 'rollback', 'cancel'],
    Terminal: ['rollback'],
    Cancelled: ['resume'],
    Reverted: ['resume'],
  }[rolloutState(rollout)];
  return (isLatest && verbs ? verbs : []).filter(Boolean).map((verb) => `nixfleet rollout ${verb} ${id}`);
}
