// Talks to the reconciler. Every address is relative, so a proxy may serve this under any path.

/** The server sends an event every five seconds. */
const SILENCE_MS = 12_000;
const RETRY_MS = 2000;

let clockOffset = 0;

/** The current time by the reconciler's clock, which all timestamps come from. */
export const now = () => Date.now() + clockOffset;

/** A query string of those values that are set. */
export function query(values) {
  const given = Object.entries(values).filter(([, value]) => value || value === 0);
  return given.length ? `?${new URLSearchParams(given)}` : '';
}

export const segment = (name) => encodeURIComponent(name).replaceAll('%40', '@');

/** A full URL. A bare path would inherit the page's `user:password@`, which `fetch` refuses. */
const address = (path) => new URL(`v1/${path}`, location.origin + location.pathname);

/** Throws an error with the `status` of a refusal, or with none if no answer came. */
export async function request(path, values = {}) {
  const response = await fetch(address(path + query(values)), { signal: AbortSignal.timeout(60_000) });
  if (!response.ok) {
    const problem = await response.json().catch(() => ({}));
    const error = new Error(problem.error ?? `the server answered ${response.status}`);
    throw Object.assign(error, { status: response.status });
  }
  return { body: await response.json(), headers: response.headers };
}

export const get = async (path, values) => (await request(path, values)).body;

/** Calls `onpulse` with each event, and `onlost` when they stop. It reconnects for ever. */
export function follow(onpulse, onlost) {
  let source, timer;
  const stop = () => {
    source?.close();
    clearTimeout(timer);
  };
  const lose = () => {
    stop();
    onlost();
    timer = setTimeout(open, RETRY_MS);
  };
  function open() {
    stop();
    // A browser allows six connections to a server, so tabs in the background must give theirs up.
    if (document.hidden) return;
    source = new EventSource(address('changes'));
    timer = setTimeout(lose, SILENCE_MS);
    source.onerror = lose;
    source.onmessage = ({ data }) => {
      clearTimeout(timer);
      timer = setTimeout(lose, SILENCE_MS);
      const pulse = JSON.parse(data);
      clockOffset = Date.parse(pulse.now) - Date.now();
      onpulse(pulse);
    };
  }
  document.addEventListener('visibilitychange', open);
  open();
}
