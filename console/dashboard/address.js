// All that a page shows follows from its address, `#/section/name?filter=…`, so any view can be shared.

import { query, segment } from './server.js';

export function here() {
  const [, path, search] = /^#?\/?([^?]*)\??(.*)$/s.exec(location.hash);
  const [section, name = ''] = path.split('/');
  const filter = Object.fromEntries(new URLSearchParams(search));
  try {
    return { path, section, name: decodeURIComponent(name), filter };
  } catch {
    return { path, section, name, filter };
  }
}

export const to = (section, name, filter = {}) =>
  `#/${section}${name ? `/${segment(name)}` : ''}${query(filter)}`;

/** The address of this page, with some of its filter changed. */
export const refined = (changes) => `#/${here().path}${query({ ...here().filter, ...changes })}`;

/** Changes the filter without adding a history entry, as typing would add one for each key. */
export function refine(changes) {
  history.replaceState(null, '', refined(changes));
  dispatchEvent(new Event('hashchange'));
}
