/** What a test does with a real browser. firefox.ts and chromium.ts drive one that a test has started in a host. */

/** Debian's. `certutil` adds a CA to either browser. */
export const BROWSER_PACKAGES = ['firefox-esr', 'chromium', 'libnss3-tools'];

/** A browser takes long to start on a loaded machine. */
export const START_TIMEOUT_MS = 80_000;

export interface Browser {
  /** Gives the page's text. It rejects with the browser's name for the error, if it shows one instead. */
  visit(url: string): Promise<string>;
  /** Evaluates an expression in the page, and waits for it if it is a promise. */
  evaluate(expression: string): Promise<unknown>;
}
