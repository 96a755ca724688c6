// The search box: hosts by name, tag or closure, and rollouts by channel or ref.

import { to } from '../address.js';
import { h, redraw } from '../dom.js';
import { get, request } from '../server.js';
import { count, short } from '../words.js';
import { badge, rolloutState } from './states.js';

const HOSTS = 6;
let [text, results, chosen, pending] = ['', null, 0, null];

async function find(wanted) {
  const [hosts, rollouts] = await Promise.all([request('hosts', { q: wanted, limit: HOSTS }), get('rollouts')]);
  const latest = new Map(rollouts.map((rollout) => [rollout.id, rollout]));
  const named = [...latest.values()].filter(({ id }) => id.toLowerCase().includes(wanted.toLowerCase()));
  const matches = Number(hosts.headers.get('x-total-count'));
  return [
    ...hosts.body.map(({ name, state }) => ({ label: name, state, href: to('hosts', name) })),
    ...named.reverse().slice(0, 4).map((r) => ({ label: short(r.id), state: rolloutState(r), href: to('rollouts', r.id) })),
    ...(matches > HOSTS ? [{ label: `All ${count(matches, 'host')}`, href: to('hosts', '', { q: wanted }) }] : []),
  ];
}

async function look() {
  const wanted = text;
  await new Promise((go) => setTimeout(go, 120));
  if (wanted !== text) return;
  const found = wanted.trim() ? await find(wanted.trim()).catch(() => [{ label: 'The search failed.' }]) : null;
  if (wanted === text) [results, chosen] = [found, 0];
  redraw();
}

function close() {
  [text, results] = ['', null];
  redraw();
}

async function onkeydown(event) {
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (step && results?.length) {
    event.preventDefault();
    chosen = (chosen + step + results.length) % results.length;
    redraw();
  } else if (event.key === 'Enter') {
    await pending;
    if (results?.[chosen]?.href) go(results[chosen].href);
  } else if (event.key === 'Escape') {
    event.target.blur();
  }
}

function go(href) {
  location.hash = href;
  document.getElementById('search').blur();
}

export function search() {
  const oninput = ({ target }) => {
    text = target.value;
    pending = look();
    redraw();
  };
  const option = ({ label, state, href }, index) =>
    h('li', {
      id: `result-${index}`, role: 'option', 'aria-selected': String(index === chosen),
      // A click would come after the box has lost its focus and closed the list.
      onmousedown: () => href && go(href),
    }, h('span', label), state && badge(state));
  return h('div.search', { role: 'search' },
    h('input', {
      id: 'search', type: 'search', value: text, placeholder: 'Search hosts, tags, rollouts', autocomplete: 'off', maxlength: 253,
      role: 'combobox', 'aria-label': 'Search', 'aria-controls': 'results', 'aria-expanded': String(!!results),
      'aria-activedescendant': results?.length > 0 && `result-${chosen}`, oninput, onkeydown, onblur: close,
    }),
    results && h('ul', { id: 'results', role: 'listbox', 'aria-label': 'Results' },
      (results.length ? results : [{ label: 'Nothing matches.' }]).map(option)));
}
