// The frame around the pages, and the loop that keeps one of them current.
//
// A page is `open(name)`, which gives `{ title, load(filter, sequence), view(filter, status) }`.
// While its `isRestless()` holds, it is also loaded each second.

import { here, to } from './address.js';
import { draw, h, redraw } from './dom.js';
import { alerts, overview } from './pages/overview.js';
import { activity } from './pages/activity.js';
import { host } from './pages/host.js';
import { hosts } from './pages/hosts.js';
import { rollout } from './pages/rollout.js';
import { rollouts } from './pages/rollouts.js';
import { run, runs } from './pages/runs.js';
import { icon } from './parts/states.js';
import { search } from './parts/search.js';
import { follow, get } from './server.js';
import { clock, number, sentence } from './words.js';

/** `g` and then `key` opens a section. `all` is its list page, and `one` its detail page. */
const SECTIONS = [
  { path: '', label: 'Overview', key: 'o', all: overview },
  { path: 'rollouts', label: 'Rollouts', key: 'r', all: rollouts, one: rollout },
  { path: 'hosts', label: 'Hosts', key: 'h', all: hosts, one: host },
  { path: 'runs', label: 'Runs', key: 'u', all: runs, one: run },
  { path: 'alerts', label: 'Alerts', key: 'a', all: alerts },
  { path: 'events', label: 'Events', key: 'e', all: activity },
];

let current, status, pulse, heardAt;
let isLost = false;

function navigate() {
  const { path, section, name } = here();
  if (path !== current?.path) {
    const found = SECTIONS.find((each) => each.path === section);
    const isFirst = !current;
    current = { path, page: (name ? found?.one : found?.all)?.(name) };
    render();
    scrollTo(0, 0);
    if (!isFirst) document.querySelector('main').focus({ preventScroll: true });
  }
  render();
  refresh(current);
}

/** Reloads a page, one load at a time. A slow server is asked less often. */
async function refresh(visit) {
  visit.isDue = true;
  if (visit.isLoading) return;
  visit.isLoading = true;
  while (visit.isDue && visit === current) {
    visit.isDue = false;
    const started = performance.now();
    const loads = [get('status').then((got) => (status = got)), visit.page?.load(here().filter, pulse?.sequence)];
    visit.error = (await Promise.allSettled(loads)).find((load) => load.reason)?.reason;
    visit.hasData ||= !visit.error;
    render();
    await new Promise((go) => setTimeout(go, Math.min(2000, performance.now() - started)));
  }
  visit.isLoading = false;
}

function render() {
  const { page, hasData, error } = current;
  const isShown = page && hasData && !(error?.status < 500);
  const needs = status?.alerts ? `(${status.alerts}) ` : '';
  document.title = `${needs}${page?.title ?? 'Not found'} · ${status?.fleet ?? 'nixfleet'}`;
  const skip = () => document.querySelector('main').focus();
  draw(document.getElementById('app'), [
    h('button.skip', { onclick: skip }, 'Skip to the content'),
    header(),
    h('div.warning', { role: 'alert' }, warning(isShown && error)),
    h('main', { tabindex: -1, class: isLost && 'outdated' },
      h('div.page', { key: current.path }, isShown ? page.view(here().filter, status) : placeholder())),
    h('footer',
      h('span', 'Read-only: changes are signed commands.'),
      h('span.keys', h('kbd', '/'), ' search · ', h('kbd', 'g'), ' then a section’s key: ',
        SECTIONS.map(({ key, label }) => [h('kbd', { title: label }, key), ' '])),
      h('span', h('a', { href: 'v1/openapi.json' }, 'API'), ' · ', h('a', { href: 'metrics' }, 'Metrics'))),
  ]);
}

function placeholder() {
  const { page, error } = current;
  if (page && !error) return h('p.empty', 'Loading…');
  const cause = !page ? 'There is no such page.' : error.status ? error.message : 'The reconciler does not answer.';
  return h('section.card.empty', h('h1', 'Nothing to show'), h('p', sentence(cause)),
    h('a', { href: to('') }, 'Go to the overview'));
}

function warning(error) {
  const say = (lead, rest) => h('p', icon('warn'), h('strong', lead), ' ', rest);
  if (isLost) {
    const age = heardAt ? `This is the fleet as of ${clock(heardAt)}. ` : '';
    return say('Connection lost.', `${age}Trying again…`);
  }
  if (pulse && !pulse.ready) {
    return say('The reconciler cannot use the bus.', 'Nothing is decided, and this page may be out of date.');
  }
  return error && say('This page could not be updated:', error.message);
}

function header() {
  const [tone, look, label] = isLost ? ['bad', 'bad', 'Offline']
    : !pulse ? ['wait', 'wait', 'Connecting']
    : !pulse.ready ? ['bad', 'warn', 'No bus']
    : ['good', 'good', pulse.leads ? 'Live' : 'Live, standby'];
  const link = ({ path, label }) =>
    h('a', { href: to(path), 'aria-current': path === here().section && 'page' }, label,
      path === 'alerts' && status?.alerts > 0 && h('span.tally', number(status.alerts)));
  return h('header.top',
    h('a.brand', { href: to('') }, h('img', { src: 'ui/icon.svg', alt: '' }), 'nixfleet', h('span', status?.fleet)),
    h('nav', { 'aria-label': 'Sections' }, SECTIONS.map(link)),
    search(),
    h('span.badge.connection', { class: tone }, icon(look), label),
    h('button.plain.theme', { onclick: switchTheme, 'aria-label': 'Switch between light and dark' }, icon('theme')));
}

/** Toggles the theme. A second click goes back to following the system's theme. */
function switchTheme() {
  const root = document.documentElement;
  const other = matchMedia('(prefers-color-scheme: dark)').matches ? 'light' : 'dark';
  root.dataset.theme = root.dataset.theme === other ? '' : other;
  localStorage.setItem('nixfleet-theme', root.dataset.theme);
}

let lastKey;
addEventListener('keydown', (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches('input, select')) return;
  const section = lastKey === 'g' && SECTIONS.find(({ key }) => key === event.key);
  lastKey = event.key;
  if (section) location.hash = to(section.path);
  if (event.key === '/') {
    event.preventDefault();
    document.getElementById('search').focus();
  }
});

try {
  document.documentElement.dataset.theme = localStorage.getItem('nixfleet-theme') ?? '';
} catch {
  // Storage is blocked, so the system's theme holds.
}
addEventListener('hashchange', navigate);
addEventListener('redraw', render);
addEventListener('resize', render);
navigate();
// Redraw each second, as the ages and clocks on a page change even when the fleet does not.
setInterval(() => {
  if (document.hidden || isLost) return;
  render();
  if (current.page?.isRestless?.()) refresh(current);
}, 1000);
follow(
  (heard) => {
    [pulse, heardAt, isLost] = [heard, heard.now, false];
    refresh(current);
  },
  () => {
    isLost = true;
    redraw();
  },
);
