/** Helm flags that spare the tests some waiting. */
export const TEST_VALUES = ['--set', 'blockCoolDown=2s'];
