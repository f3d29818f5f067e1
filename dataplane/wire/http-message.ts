/** The head of a request or a response, in the one form that all HTTP versions are read into. */

export type HttpVersion = '3' | '2' | '1.1';

/** Lower-case names; repeated fields are joined by ", ". Made without a prototype when read from a peer. */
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
