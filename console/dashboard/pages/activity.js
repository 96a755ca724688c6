// The events of the whole fleet.

import { h } from '../dom.js';
import { eventPage, kindFilter, loadEvents } from '../parts/events.js';

export function activity() {
  let events;
  return {
    title: 'Events',
    async load({ kind, before }) {
      events = await loadEvents('events', { kind, before });
    },
    view: (filter) =>
      h('section.card', h('header', h('h1', 'Events'), h('div.filters', kindFilter(filter))), eventPage(events, filter)),
  };
}
