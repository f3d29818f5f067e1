/** The head of a request or a response, in the one form that all HTTP versions are read into. */

export type HttpVersion = '3' | '2' | '1.1';

/** Lower-case names; repeated fields are joined by `addField`. Made without a prototype when read from a peer. */
export type Fields = Record<string, string>;

/** An HTTP/1.1 Upgrade appears as the Extended CONNECT that it stands for. */
export interface RequestHead {
  readonly method: string;
  readonly protocol?: string;
  readonly scheme?: string;
  /** `:authority`, or else `Host`. */
  readonly authority?: string;
  readonly path?: string;
  readonly fields: Fields;
}

/** The 101 that accepts an Upgrade appears as 200. */
export interface ResponseHead {
  readonly status: number;
  readonly fields: Fields;
}

/** By CONNECT, or by a draft's method. */
export function asksForTunnel({ method }: Pick<RequestHead, 'method'>): boolean {
  return method.startsWith('CONNECT');
}

/** Whether it is a request for a plain http:// URL, which the proxy passes on to the origin. */
export function isForwarded(head: RequestHead): boolean {
  return !asksForTunnel(head) && head.scheme?.toLowerCase() === 'http';
}

/** Adds a line to a section that is being read. Cookies have a separator of their own (RFC 9113 section 8.2.3). */
export function addField(fields: Fields, name: string, value: string): void {
  fields[name] = name in fields ? `${fields[name]}${name === 'cookie' ? ';' : ','} ${value}` : value;
}

/** The members of a field that is a list of tokens, in lower case. */
export function listItems(value: string | undefined): string[] {
  return value?.split(',').map((item) => item.trim().toLowerCase()) ?? [];
}

/** Of a forwarded request's URL. httpx leaves out the brackets of an IPv6 address there, but has them in `Host`. */
export function urlAuthority({ authority = '', fields: { host } }: RequestHead): string {
  return host?.replace(/^\[(.*)\]/, '$1') === authority ? host : authority;
}
