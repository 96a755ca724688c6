// Small things that several pages show.

import { refine, refined, to } from '../address.js';
import { announce, h, redraw } from '../dom.js';
import { clock, number, short, since } from '../words.js';
import { icon } from './states.js';

export const hostLink = (name) => h('a', { href: to('hosts', name) }, name);
export const rolloutLink = (id) => h('a', { href: to('rollouts', id), title: id }, short(id));
export const ago = (time) => h('time', { datetime: time, title: `${clock(time)} (${time})` }, `${since(time)} ago`);
export const at = (time) => h('time', { datetime: time, title: time }, clock(time));
export const closure = (name) => (name ? h('code', { title: name }, short(name)) : h('span.dim', 'unknown'));
export const empty = (...text) => h('p.empty', text);

export const card = (title, aside, ...content) =>
  h('section.card', { key: title }, h('header', h('h2', title), aside), content);

/** Terms and their values; those without a value are left out. */
export const facts = (pairs) =>
  h('dl.facts', Object.entries(pairs).map(([term, value]) => value && h('div', { key: term }, h('dt', term), h('dd', value))));

/** On a narrow screen each row wraps, and the headings go. */
export const table = (kind, headings, rows) =>
  h('table', { class: kind }, h('thead', h('tr', headings.map((text) => h('th', { scope: 'col' }, text)))), h('tbody', rows));

let copied;

/** A command line, to be run elsewhere. */
export function command(line) {
  async function copy({ currentTarget }) {
    // Without HTTPS there is no clipboard API.
    getSelection().selectAllChildren(currentTarget.previousSibling);
    const written = await navigator.clipboard?.writeText(line).then(() => true, () => false);
    if (!written && !document.execCommand('copy')) return;
    copied = line;
    announce('Copied');
    redraw();
    setTimeout(() => (copied = null), 1500);
  }
  return h('div.command', h('code', line),
    h('button', { onclick: copy, 'aria-label': `Copy ${line}` }, copied === line ? 'Copied' : 'Copy'));
}

/** Alerts that only ask for a go-ahead, or warn ahead of time. */
const MILD = ['approval', 'pending-approval', 'needs-reboot', 'expiring', 'unverified-wave', 'drifted', 'clock-skew', 'channel-edge',
  'old-agent'];

export function alertList(alerts) {
  return h('ul.alerts', alerts.map(({ kind, since, rollout, host, message, command: line }) =>
    h('li', { key: `${kind} ${rollout} ${host}`, class: MILD.includes(kind) ? 'pause' : 'bad' },
      h('div.line', h('span.badge', icon('warn'), kind.replaceAll('-', ' ')),
        rollout && rolloutLink(rollout), host && hostLink(host), h('span.dim.end', ago(since))),
      h('p', short(message)),
      line && command(line))));
}

/** A text box and a list that set one part of the page's filter. Either goes back to the first page. */
export const textFilter = (name, filter, label, paging = 'from') =>
  h('input', {
    key: name, type: 'search', value: filter[name], placeholder: label, 'aria-label': label, maxlength: 253,
    oninput: ({ target }) => refine({ [name]: target.value, [paging]: null }),
  });

export const listFilter = (name, filter, label, options, paging = 'from') =>
  h('select', {
    key: name, value: filter[name] ?? '', 'aria-label': label,
    onchange: ({ target }) => refine({ [name]: target.value, [paging]: null }),
  }, h('option', { value: '' }, label), options.map((option) => {
    const [value, text = value] = [option].flat();
    return h('option', { key: value, value }, text);
  }));

/** The index of the page's first row. If the list has shrunk below it, the last page is shown. */
export const startOf = (filter, length = Infinity, size = 1) =>
  Math.max(0, Math.min(Math.floor(Number(filter.from)) || 0, Math.floor((length - 1) / size) * size));

export function pager(start, size, length, paging = 'from') {
  const step = (text, from, isThere) => (isThere ? h('a.button', { key: text, href: refined({ [paging]: from || null }) }, text) : h('span.button.dim', text));
  return (length > size || start > 0) && h('div.pager',
    h('span.dim', `${number(Math.min(length, start + 1))}–${number(Math.min(length, start + size))} of ${number(length)}`),
    step('Previous', Math.max(0, start - size), start > 0), step('Next', start + size, start + size < length));
}
