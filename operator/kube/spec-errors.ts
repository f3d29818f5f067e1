import type { z } from 'zod';
import { explainIssues, formatPath } from '../../crds/schema-errors.js';

/** The API server checks most of a spec. What it cannot check is explained here, field by field. */
export function parseSpec<Schema extends z.ZodType>(
  schema: Schema,
  input: unknown,
): { spec: z.output<Schema>; error?: undefined } | { spec?: undefined; error: string } {
  const result = schema.safeParse(input);
  if (result.success) return { spec: result.data };
  const problems = explainIssues(schema, input, result.error);
  return {
    error: problems.map(({ path, message }) => `${formatPath(['spec', ...path])}: ${message}`).join('; '),
  };
}
