/** Turns a zod schema into the "structural" subset of OpenAPI that a CRD may have. */
import { z } from 'zod';

export interface Schema {
  type?: string;
  description?: string;
  default?: unknown;
  properties?: Record<string, Schema>;
  items?: Schema;
  additionalProperties?: Schema | boolean;
  anyOf?: Schema[];
  [keyword: string]: unknown;
}

/**
 * Metadata for a field that is newer than a released operator. The API server then adds it to no object that leaves
 * it out, which that operator would refuse for the unknown field. Our programs still fill in its default.
 */
export const ONLY_WHEN_GIVEN = { onlyWhenGiven: true };

function structural(schema: Schema): Schema {
  const { $schema, propertyNames, anyOf, properties, items, additionalProperties, onlyWhenGiven, ...result } =
    schema;
  if (onlyWhenGiven) delete result.default;
  // zod bounds every integer by what a double can hold, which would only clutter the CRD.
  if (result.minimum === Number.MIN_SAFE_INTEGER) delete result.minimum;
  if (result.maximum === Number.MAX_SAFE_INTEGER) delete result.maximum;
  const [nonNull, nullType] = anyOf ?? [];
  if (nonNull && nullType?.type === 'null') return { ...structural(nonNull), ...result, nullable: true };
  if (anyOf) {
    // Our other unions are of a number and a string, the one union that a CRD can have.
    const { type, ...stringLimits } = anyOf.find((option) => option.type === 'string') ?? {};
    return { 'x-kubernetes-int-or-string': true, ...stringLimits, ...result };
  }
  if (properties) {
    result.properties = Object.fromEntries(
      Object.entries(properties).map(([name, property]) => [name, structural(property)]),
    );
  }
  if (items) result.items = structural(items);
  // A closed object needs no keyword: the API server refuses or prunes unknown fields by itself.
  if (typeof additionalProperties === 'object')
    result.additionalProperties = structural(additionalProperties);
  return result;
}

export function structuralSchema(schema: z.ZodType): Schema {
  const json = z.toJSONSchema(schema, {
    io: 'input',
    override: ({ zodSchema, jsonSchema }) => {
      // zod leaves out the default of a field that transforms its input, such as a port.
      const definition = zodSchema._zod.def;
      if (definition.type === 'default' || definition.type === 'prefault') {
        jsonSchema.default = definition.defaultValue;
      }
    },
  });
  // zod's type also allows `true` for any subschema, which it emits for none of ours.
  return structural(json as Schema);
}
