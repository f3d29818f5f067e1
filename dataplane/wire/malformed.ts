/** A peer sent bytes that break a format. Every parser throws this, and nothing else. */
export class MalformedError extends Error {}
