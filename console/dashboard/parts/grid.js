// A grid of hosts, each `{ name, state, look, note, href }`.
//
// A few get a tile each. Thousands get a cell each, drawn as one patterned path for each look, so
// that the page holds the same few elements however many there are.

import { here, refined } from '../address.js';
import { announce, h, redraw } from '../dom.js';
import { number, short } from '../words.js';
import { icon } from './states.js';

export const TILES = 36;
const LOOKS = ['wait', 'move', 'soak', 'good', 'bad', 'back', 'pause', 'skip'];
/** In a large grid, hosts with these looks also get tiles, in this order. */
const NOTABLE = ['bad', 'back', 'pause', 'move', 'soak'];
/** A larger grid in which all hosts look alike says nothing, and is shown only on request. */
const ALIKE = 500;

const isNarrow = () => innerWidth <= 720;

/** The width of a card's content, in pixels. */
export const cardWidth = () => Math.max(240, Math.min(document.documentElement.clientWidth, 1280) - (isNarrow() ? 50 : 82));

export const cellSize = (hosts) => (hosts > 2000 ? (isNarrow() ? 7 : 11) : 18);

/** Defines the SVG patterns that fill cells. A page with a grid must include this once. */
export function patterns(size) {
  const pattern = (look) =>
    h('pattern', { id: `cell-${look}`, class: look, width: size, height: size, patternUnits: 'userSpaceOnUse' },
      h('rect', { width: size - 1, height: size - 1, rx: size / 8 }),
      look !== 'wait' && h('use', { href: `#${look}`, x: 0.5, y: 0.5, width: size - 2, height: size - 2 }));
  return h('svg.sprites', { 'aria-hidden': 'true' }, LOOKS.map(pattern));
}

export const tiles = (hosts) =>
  h('ul.tiles', hosts.map(({ name, state, look, note, href }) =>
    h('li', { key: name, class: note && ['bad', 'back'].includes(look) && 'noted' }, h('a.tile', { class: look, href, title: note ? `${name}: ${note}` : name },
      h('b', icon(look), h('span', name)), h('small', h('em', state), note && ` · ${short(note)}`)))));

export function grid(key, hosts, size) {
  if (hosts.length <= TILES) return tiles(hosts);
  const notable = NOTABLE.flatMap((look) => hosts.filter((host) => host.look === look)).slice(0, isNarrow() ? 3 : 6);
  const isFolded = hosts.length > ALIKE && !here().filter.cells && hosts.every(({ look }) => look === hosts[0].look);
  return [
    notable.length > 0 && tiles(notable),
    isFolded ? h('a.folded', { class: hosts[0].look, href: refined({ cells: 'all' }) }, `All ${number(hosts.length)} are ${hosts[0].state}. Show each`)
      : cells(key, hosts, size),
  ];
}

/** The cell under the pointer or the arrow keys. */
let cursor = {};

function cells(key, hosts, size) {
  const columns = Math.floor(cardWidth() / size);
  const paths = {};
  for (let start = 0, end = 1; start < hosts.length; end++) {
    if (end % columns && hosts[end]?.look === hosts[start].look) continue;
    const [{ look }, width] = [hosts[start], (end - start) * size];
    paths[look] = `${paths[look] ?? ''}M${(start % columns) * size} ${Math.floor(start / columns) * size}h${width}v${size}h-${width}z`;
    start = end;
  }
  const index = cursor.key === key ? cursor.index : -1;
  const host = hosts[index];
  const [x, y] = [(index % columns) * size, Math.floor(index / columns) * size];
  const point = (to) => {
    if (to === index) return;
    cursor = { key, index: to };
    redraw();
  };
  const under = ({ currentTarget, clientX, clientY }) => {
    const { left, top } = currentTarget.getBoundingClientRect();
    return Math.floor((clientY - top) / size) * columns + Math.min(columns - 1, Math.floor((clientX - left) / size));
  };
  const onkeydown = (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns, Home: -Infinity, End: Infinity }[event.key];
    if (event.key === 'Enter' && host) location.hash = host.href;
    if (!step) return;
    event.preventDefault();
    const next = Math.max(0, Math.min(hosts.length - 1, index + step));
    point(next);
    announce(`${hosts[next].name}, ${hosts[next].state}. ${hosts[next].note ?? ''}`);
  };
  return h('div.cells',
    h('svg', {
      width: columns * size, height: Math.ceil(hosts.length / columns) * size, tabindex: 0, role: 'application',
      'aria-label': `${hosts.length} hosts. The arrow keys go through them, and Enter opens one.`,
      onkeydown, onblur: () => point(-1), onmouseleave: () => point(-1), onmousemove: (event) => point(under(event)),
      onclick: (event) => hosts[under(event)] && (location.hash = hosts[under(event)].href),
    },
      Object.entries(paths).map(([look, d]) => h('path', { key: look, d, fill: `url(#cell-${look})` })),
      host && h('rect.cursor', { x: x - 1, y: y - 1, width: size + 1, height: size + 1 })),
    host && h('div.tip', { class: host.look, style: `top:${y + size + 6}px;left:${Math.max(0, Math.min(x, columns * size - 280))}px` },
      h('b', icon(host.look), host.name), h('small', h('em', host.state), host.note && ` · ${short(host.note)}`)));
}
