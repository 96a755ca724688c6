// When each host was in flight. A track is a host's moves, as `{ time, state }`, oldest first.

import { h } from '../dom.js';
import { now } from '../server.js';
import { clock, count, span } from '../words.js';
import { cardWidth } from './grid.js';
import { icon, lookOf } from './states.js';
import { empty, hostLink, pager, startOf } from './widgets.js';

const ROWS = 20;
const CHART_HEIGHT = 180;
const IN_FLIGHT = ['Activating', 'Soaking'];

/** Turns a track into intervals. A state that is not in flight becomes a point in time. */
function stretches(track, end) {
  return track.map(({ time, state }, index) => {
    const isFlight = IN_FLIGHT.includes(state);
    return { state, isFlight, from: time, until: isFlight ? (track[index + 1]?.time ?? end) : time };
  });
}

export function timeline(hosts, tracks, filter) {
  const flown = hosts.filter(({ name }) => tracks.get(name)?.some(({ state }) => IN_FLIGHT.includes(state)));
  if (!flown.length) return empty('No host has been in flight.');
  const trackOf = ({ name }) => tracks.get(name);
  flown.sort((one, other) => one.wave - other.wave || trackOf(one)[0].time - trackOf(other)[0].time);
  let [start, end] = [Infinity, 0];
  for (const track of flown.map(trackOf)) {
    start = Math.min(start, track[0].time);
    end = Math.max(end, IN_FLIGHT.includes(track.at(-1).state) ? now() : track.at(-1).time);
  }
  const share = (time) => (time - start) / Math.max(1, end - start);
  const first = startOf(filter, flown.length, ROWS);
  const row = (host) => {
    const parts = stretches(trackOf(host), end);
    const piece = ({ state, isFlight, from, until }) => {
      const style = `left:${100 * share(from)}%;${isFlight ? `width:${100 * (share(until) - share(from))}%` : ''}`;
      const title = `${state} at ${clock(from)}${isFlight ? `, for ${span(until - from)}` : ''}`;
      return h(isFlight ? 'i.fill' : 'i.point', { class: lookOf(state), style, title }, !isFlight && icon(lookOf(state)));
    };
    const label = parts.map(({ state, from }) => `${state} at ${clock(from)}`).join(', ');
    const flight = parts.reduce((total, { from, until }) => total + until - from, 0);
    return h('li', { key: host.name }, h('span.name', h('span.dim', { title: 'Wave' }, host.wave), hostLink(host.name)),
      h('div.track', { role: 'img', 'aria-label': label }, parts.map(piece)), h('span.dim', span(flight)));
  };
  const axis = h('div.axis', [0, 0.5, 1].map((part) => h('span', clock(start + part * (end - start)))));
  return [
    flown.length > ROWS && h('div.chart', chart(flown.map((host) => [host.wave, stretches(trackOf(host), end)]), share), axis),
    h('ul.timeline', flown.slice(first, first + ROWS).map(row), h('li.ruler', h('span'), axis, h('span'))),
    pager(first, ROWS, flown.length),
  ];
}

/** Every host as a thin line. Each wave gets a band, so that a canary shows beside thousands. */
function chart(hosts, share) {
  const [width, sizes, lines] = [cardWidth() - 4, new Map(), {}];
  for (const [wave] of hosts) sizes.set(wave, (sizes.get(wave) ?? 0) + 1);
  const bands = new Map();
  let height = 0;
  for (const [wave, size] of sizes) {
    bands.set(wave, { top: height, size, placed: 0, room: Math.max(18, Math.round((CHART_HEIGHT * size) / hosts.length)) });
    height += bands.get(wave).room + 5;
  }
  for (const [wave, parts] of hosts) {
    const band = bands.get(wave);
    const [y, thickness] = [band.top + Math.floor((band.room * band.placed++) / band.size), Math.ceil(band.room / band.size)];
    for (const { state, isFlight, from, until } of parts) {
      const [x, look] = [Math.round(width * share(from)), lookOf(state)];
      const length = Math.max(2, Math.round(width * share(until)) - x);
      if (isFlight) (lines[look] ??= new Set()).add(`M${x} ${y}h${length}v${thickness}h-${length}z`);
      else if (look === 'bad' || look === 'back') (lines.bad ??= new Set()).add(`M${x - 4} ${y - 4}l8 8m0-8l-8 8`);
    }
  }
  return h('svg', { width: width + 4, height, role: 'img', 'aria-label': `The flights of ${count(hosts.length, 'host')}` },
    [...bands].map(([wave, { top, room }]) => h('rect', { key: wave, y: top, width: width + 4, height: room })),
    ['move', 'soak', 'bad'].map((look) => lines[look] && h('path', { class: look, d: [...lines[look]].join('') })),
    [...bands].map(([wave, { top }], index) => {
      const isLeft = index >= bands.size / 2;
      return h('text', { key: wave, x: isLeft ? 6 : width - 4, y: top + 13, 'text-anchor': isLeft ? 'start' : 'end' }, `wave ${wave}`);
    }));
}
