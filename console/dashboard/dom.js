// Pages describe what they show, and `draw` changes only what differs, so focus, scrolling and
// selected text outlive an update. A string always becomes a text node, never markup.

const SVG = 'http://www.w3.org/2000/svg';

/** Describes an element: `h('a.chip', { href }, 'text', …)`. Empty and false children are left out. */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split('.');
  const isProps = rest[0]?.constructor === Object && !rest[0].tag;
  const props = isProps ? { ...rest.shift() } : {};
  props.class = [...classes, props.class].filter(Boolean).join(' ') || null;
  const children = rest.flat(Infinity).filter((child) => child || child === 0);
  return { tag, props, children: children.map((child) => (child.tag ? child : String(child))) };
}

/** An element with a `key` is kept while that key is, wherever it moves among its siblings. */
export function draw(parent, wanted) {
  const kind = (shown) => (shown?.tag ? `${shown.tag} ${shown.props.key ?? shown.props.class}` : '');
  const spare = new Map();
  for (const node of [...parent.childNodes].reverse()) {
    const key = kind(node.shown);
    if (!spare.has(key)) spare.set(key, []);
    spare.get(key).push(node);
  }
  const nodes = wanted.map((child) => spare.get(kind(child))?.pop() ?? create(parent, child));
  for (const unused of spare.values()) unused.forEach((node) => node.remove());
  let next = parent.firstChild;
  nodes.forEach((node, index) => {
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
    update(node, wanted[index]);
  });
}

function create(parent, child) {
  if (!child.tag) return document.createTextNode('');
  const isSvg = child.tag === 'svg' || parent.namespaceURI === SVG;
  return isSvg ? document.createElementNS(SVG, child.tag) : document.createElement(child.tag);
}

function update(node, child) {
  const before = node.shown;
  node.shown = child;
  if (before === child) return;
  if (!child.tag) {
    node.data = child;
    return;
  }
  draw(node, child.children);
  for (const name in { ...before?.props, ...child.props }) {
    const value = child.props[name];
    if (name === 'key' || value === before?.props[name]) continue;
    if (name.startsWith('on')) node[name] = value ?? null;
    else if (name === 'style') node.style.cssText = value ?? '';
    else if (name === 'value') node.value = value ?? '';
    else if (value === false || value == null) node.removeAttribute(name);
    else node.setAttribute(name, value);
  }
}

/** Redraws the whole app. It is deferred, as drawing can itself cause a `blur`. */
export const redraw = () => queueMicrotask(() => dispatchEvent(new Event('redraw')));

/** Says something to a screen reader. */
export function announce(text) {
  document.getElementById('announcer').textContent = text;
}
