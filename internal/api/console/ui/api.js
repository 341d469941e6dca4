/**
 * @typedef {{name: string, value: number, weight: number, contribution: number, share: number}} Contribution
 * @typedef {{id: string, actor: string, verb: string, time: string, object?: string, attrs?: Record<string, unknown>,
 *   visibility?: string, countries?: string[],
 *   features?: Record<string, number>, score?: number, explain?: {features: Contribution[]}}} Item
 * @typedef {{items: Item[], next: string | null, partial: boolean, model: string, experiment?: string,
 *   warnings?: {code: string, field?: string, detail: string}[]}} Page
 * @typedef {{replica_set: string, assigned: string, serving: string, lagging: string, lag: number,
 *   behind?: boolean, stalled?: string}} Index
 * @typedef {{name: string, url: string, roles: string[], silent?: boolean, leaving?: boolean, index?: Index,
 *   troubles?: Record<string, string>}} ClusterNode
 * @typedef {{nodes: ClusterNode[], replicas: number[], unserved: string}} Status
 * @typedef {{element: HTMLElement, refresh: () => Promise<void>}} View
 */

export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {string} detail
   */
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

/**
 * Paths are relative, so that the pages work under a proxy's prefix.
 * @param {string} method
 * @param {string} path
 * @param {unknown} [body]
 */
export async function send(method, path, body) {
  const key = sessionStorage.getItem("key");
  const response = await fetch(path, {
    method,
    headers: key ? { Authorization: `Bearer ${key}` } : {},
    body: body === undefined ? null : JSON.stringify(body),
    signal: AbortSignal.timeout(30_000),
  }).catch(() => Promise.reject(new Error("The server does not answer.")));
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  throw new Refusal(response.status, problem.detail ?? `The server answered ${response.status}.`);
}

/**
 * @template T
 * @param {string} path
 * @param {Record<string, string>} [parameters] Those that are empty are left out.
 * @returns {Promise<T>}
 */
export async function get(path, parameters = {}) {
  const query = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value));
  return (await send("GET", `${path}?${query}`)).json();
}
