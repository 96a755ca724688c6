// Runs of an action on many hosts, and jobs for one host of a pool.

import { refined, to } from '../address.js';
import { h } from '../dom.js';
import { badge, bar, legend, lookOf } from '../parts/states.js';
import { ago, at, card, command, empty, hostLink, pager, startOf, table, textFilter } from '../parts/widgets.js';
import { get, segment } from '../server.js';
import { count, number } from '../words.js';
import { duration } from './rollouts.js';

const ROWS = 20;
const TASKS = 48;
const PRIORITIES = ['urgent', 'high', 'normal', 'low'];
const STATUSES = {
  ok: 'Succeeded', err: 'Failed', timedOut: 'Timed out', lost: 'Lost', refused: 'Refused', cancelled: 'Cancelled',
  running: 'Running', assigned: 'Assigned', waiting: 'Waiting', skipped: 'Skipped',
};

const counts = ({ summary }) => Object.fromEntries(Object.entries(summary).map(([status, many]) => [STATUSES[status] ?? status, many]));
const given = ({ args }) => Object.entries(args).map(([name, value]) => [' ', h('span.chip', `${name}=${value}`)]);

export function runs() {
  let all, jobs;
  const row = (run) =>
    h('tr', { key: run.id },
      h('td.subject', h('a', { href: to('runs', run.id) }, run.action), given(run)),
      h('td.tight', badge(run.state)),
      run.job ? h('td.tight', run.job.priority) : h('td.progress', bar(counts(run))),
      h('td.subject', h('code', run.target)),
      h('td.tight.dim', ago(run.openedAt), ` by ${run.by}`),
      h('td.wide', run.reason));
  /** `paging` names the part of the filter that says where this list starts. */
  function list(title, shown, paging, filter, nothing) {
    const start = startOf({ from: filter[paging] }, shown.length, ROWS);
    const headings = ['Action', 'State', shown[0]?.job ? 'Priority' : 'Hosts', 'Target', 'Asked', 'Why'];
    return card(title, shown.length > 0 && h('span.dim', number(shown.length)),
      shown.length ? table(paging, headings, shown.slice(start, start + ROWS).map(row)) : empty(nothing),
      pager(start, ROWS, shown.length, paging));
  }
  return {
    title: 'Runs',
    async load() {
      [all, jobs] = await Promise.all([get('runs'), get('jobs')]);
    },
    view(filter) {
      const place = ({ state, job }) => (state === 'Queued' ? PRIORITIES.indexOf(job.priority) : -1);
      const queue = jobs.filter(({ endedAt }) => !endedAt).sort((one, other) => place(one) - place(other));
      return [
        h('h1.unseen', 'Runs and jobs'),
        list('Runs', all.toReversed(), 'runs', filter, 'No action has been run.'),
        list('Job queue', queue, 'queue', filter, 'No job waits or runs.'),
        jobs.length > queue.length && list('Ended jobs', jobs.filter(({ endedAt }) => endedAt).reverse(), 'ended', filter),
      ];
    },
  };
}

export function run(name) {
  let grid;
  return {
    title: name,
    /** Hosts' output is not in the log and causes no event, so a live run is polled. */
    isRestless: () => grid && !grid.endedAt,
    async load(filter) {
      grid = await get(`runs/${segment(name)}/grid`, { q: filter.q, host: filter.host, offset: startOf(filter), limit: TASKS });
    },
    view(filter) {
      const { id, action, state, job, hosts, matches, endedAt } = grid;
      const noun = job ? 'job' : 'run';
      const terms = job ? `${job.priority} priority` : grid.run.mode;
      const verb = !endedAt ? 'cancel' : job && state !== 'Completed' ? 'retry' : 'show';
      return [
        h('div.heading', h('h1', action), badge(state),
          h('span.dim', `${noun} ${id} · by ${grid.by} at `, at(grid.openedAt), ` · ${endedAt ? 'took' : 'open for'} ${duration(grid)}`)),
        h('section.card.summary', h('p', h('code', grid.target), ` · ${terms}`, given(grid)), h('p.dim', grid.reason),
          !job && bar(counts(grid)), command(`nixfleet ${noun} ${verb} ${id}`)),
        card(job ? 'Attempts' : 'Hosts',
          [legend(counts(grid)), h('div.filters', filter.host ? h('a.button', { href: refined({ host: null }) }, 'All hosts')
            : textFilter('q', filter, 'Host or output'))],
          hosts.length ? h('ul.tasks', { class: (filter.host || job) && 'whole' }, hosts.map((each) => task(each, filter, job)))
            : empty(filter.q || filter.host ? 'No hosts match.' : 'No host has taken it.'),
          pager(startOf(filter), TASKS, matches)),
      ];
    },
  };
}

function task(shown, filter, job) {
  const { name, attempt, status, exitCode, reason, assignedAt, endedAt } = shown;
  const [word, omitted] = [STATUSES[status] ?? status, shown.stdoutOmitted + shown.stderrOmitted];
  return h('li', { key: `${name} ${job && attempt}`, class: lookOf(word) },
    h('div.line', h('b', hostLink(name)), badge(word), exitCode !== null && h('code', `exit ${exitCode}`),
      assignedAt && h('span.dim.end', job && `attempt ${attempt} · `, duration({ openedAt: assignedAt, endedAt }))),
    reason && exitCode === null && h('p.dim', reason),
    shown.stdout && h('pre', { tabindex: 0 }, shown.stdout),
    shown.stderr && h('pre', { tabindex: 0 }, h('span.stream', 'stderr'), shown.stderr),
    omitted > 0 && (filter.host ? h('small.dim', `Not shown: the first ${count(omitted, 'byte')}.`)
      : h('small', h('a', { href: refined({ host: name, from: null }) }, 'Earlier output'))));
}
