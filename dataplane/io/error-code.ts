import { getSystemErrorName } from 'node:util';

/** The `code` of an error from Node or from the addon: the name of an errno, or one of the addon's `ErrorCode`. */
export function errorCode(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}

export function failedWith(error: unknown, ...codes: string[]): boolean {
  return codes.includes(errorCode(error) ?? '');
}

/** An error like those that Node makes for a failed system call. */
export function systemError(errno: number, message: string): Error {
  return Object.assign(new Error(message), { code: getSystemErrorName(-errno) });
}
