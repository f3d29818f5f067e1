/** Who a request is from, as plain data that a worker can be sent. */
export interface Principal {
  /** The identity. Logs show it, and tunnels, leases and memory are counted under it. */
  readonly name: string;
  /** Two credentials of one name may differ here, so nothing that rules decide may be cached by name alone. */
  readonly groups: readonly string[];
}

const NO_GROUPS: readonly string[] = [];

export function principalOf(name: string, groups = NO_GROUPS): Principal {
  return { name, groups };
}

/** Equal for two principals only if they have the same name and the same groups, in any order. */
export function principalKey({ name, groups }: Principal): string {
  return JSON.stringify([name, ...groups.toSorted()]);
}
