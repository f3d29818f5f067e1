/**
 * The URI Templates that configure a MASQUE client: RFC 6570 up to level 3, as narrowed by RFC 9298
 * section 2 and RFC 9484 section 3. A client expands one; the proxy matches a path against it.
 */
import { MalformedError } from './malformed.js';

export type TemplateKind = 'udp' | 'ip';
export type Variables = Partial<Record<string, string>>;

export const WELL_KNOWN_TEMPLATES = {
  udp: '/.well-known/masque/udp/{target_host}/{target_port}/',
  ip: '/.well-known/masque/ip/{target}/{ipproto}/',
} as const;

const REQUIRED = { udp: ['target_host', 'target_port'], ip: [] };
const HOST_VARIABLES = ['target_host', 'target'];
const VARIABLE_NAME = /^(?:\w|%[\da-f]{2})(?:\.?(?:\w|%[\da-f]{2}))*$/i;

interface Expression {
  readonly operator: string;
  readonly names: readonly string[];
}

type Part = string | Expression;

/** One path segment or query parameter: a literal before, between and after its variables. */
interface Pattern {
  readonly literals: string[];
  readonly names: string[];
  /** `{?name}` and `{&name}` vanish when the variable has no value. */
  readonly optional: boolean;
}

/** The path and query of a template. Its constructor throws a RangeError that says what to mend. */
export class PathTemplate {
  readonly variables: readonly string[];
  private readonly parts: readonly Part[];
  private readonly segments: Pattern[] = [];
  private readonly query: Pattern[] = [];

  constructor(
    readonly text: string,
    kind: TemplateKind,
  ) {
    if (!text.startsWith('/')) throw invalid(text, 'must have a path that starts with "/"');
    if (/[^!-~]/.test(text)) throw invalid(text, 'must be ASCII with no spaces; percent-encode the rest');
    this.parts = text.split(/\{([^{}]*)\}/).map((piece, i) => (i % 2 ? expression : literal)(piece, text));
    this.variables = this.parts.flatMap((part) => (typeof part === 'string' ? [] : part.names));
    const missing = REQUIRED[kind].find((name) => !this.variables.includes(name));
    if (missing) throw invalid(text, `must contain the variable ${missing}`);
    const repeated = this.variables.find((name, i) => this.variables.indexOf(name) !== i);
    if (repeated) throw invalid(text, `has the variable ${repeated} twice`);
    this.compile();
  }

  /** Variables without a value are left out, as RFC 6570 section 3.2.1 says. */
  expand(variables: Variables): string {
    const expandPart = (part: Part): string => {
      if (typeof part === 'string') return part;
      const values = part.names.flatMap((name) => {
        const value = Object.hasOwn(variables, name) ? variables[name] : undefined;
        return value === undefined ? [] : [(part.operator ? `${name}=` : '') + percentEncode(value)];
      });
      return values.length > 0 ? part.operator + values.join(part.operator ? '&' : ',') : '';
    };
    return this.parts.map(expandPart).join('');
  }

  /**
   * The decoded variables of a `:path`, or undefined if it does not fit. It never backtracks. Query
   * parameters may come in any order, among others. Bad percent-encoding throws a MalformedError.
   */
  match(target: string): Variables | undefined {
    const mark = target.includes('?') ? target.indexOf('?') : target.length;
    const segments = target.slice(0, mark).split('/', this.segments.length + 1);
    if (segments.length !== this.segments.length) return undefined;
    const found: [string, string][] = [];
    for (let i = 0; i < segments.length; i++) {
      const values = matchPattern(this.segments[i]!, segments[i]!);
      if (!values) return undefined;
      found.push(...values);
    }

    const parameters = this.query.length > 0 ? target.slice(mark + 1).split('&') : [];
    for (const pattern of this.query) {
      const at = parameters.findIndex((parameter) => matchPattern(pattern, parameter));
      if (at >= 0) found.push(...matchPattern(pattern, parameters.splice(at, 1)[0]!)!);
      else if (!pattern.optional) return undefined;
    }
    return Object.fromEntries(found.map(([name, value]) => [name, percentDecode(value)]));
  }

  private compile(): void {
    let patterns = this.segments;
    const begin = (prefix = '', optional = false): number =>
      patterns.push({ literals: [prefix], names: [], optional });
    const addText = (text: string): void => {
      const { literals } = patterns.at(-1)!;
      literals[literals.length - 1] += text;
    };
    const addVariable = (name: string): void => {
      const { literals, names } = patterns.at(-1)!;
      if (names.length > 0 && literals.at(-1) === '') {
        throw invalid(this.text, `needs something between the variables ${names.at(-1)} and ${name}`);
      }
      names.push(name);
      literals.push('');
    };

    begin();
    for (const part of this.parts) {
      if (typeof part === 'string') {
        for (const character of part) {
          const inPath = patterns === this.segments;
          if (inPath && character === '?') patterns = this.query;
          if (inPath ? '/?'.includes(character) : character === '&') begin();
          else addText(character);
        }
        continue;
      }
      if (part.operator && (part.operator === '?') !== (patterns === this.segments)) {
        throw invalid(this.text, 'must begin its query with "?" or {?name}, and continue it with {&name}');
      }
      if (part.operator) patterns = this.query;
      for (const [i, name] of part.names.entries()) {
        if (part.operator) begin(`${name}=`, true);
        else if (i > 0) addText(',');
        addVariable(name);
      }
    }
  }
}

export interface UriTemplate {
  readonly scheme: string;
  readonly authority: string;
  readonly path: PathTemplate;
}

/** Reads a whole template, as a client is given it. Throws a RangeError that says what to mend. */
export function parseUriTemplate(text: string, kind: TemplateKind): UriTemplate {
  const [, scheme, authority, path = ''] = /^([a-z][a-z\d+.-]*):\/\/([^/?#]+)(.*)$/is.exec(text) ?? [];
  if (!scheme || !authority) throw invalid(text, 'must begin like https://proxy.example.com/');
  if (/[{}]/.test(authority)) throw invalid(text, 'may have variables only in its path and query');
  if (/[^!-~]/.test(authority)) throw invalid(text, 'must name its host in ASCII, with no spaces');
  return { scheme: scheme.toLowerCase(), authority, path: new PathTemplate(path, kind) };
}

function invalid(template: string, fault: string): RangeError {
  return new RangeError(`the URI template ${JSON.stringify(template)} ${fault}`);
}

function literal(text: string, template: string): string {
  if (/[{}]/.test(text)) throw invalid(template, 'has an unmatched brace');
  const forbidden = /["<>\\^`|#]|%(?![\da-f]{2})/i.exec(text);
  if (forbidden) throw invalid(template, `must percent-encode its ${forbidden[0]}`);
  return text;
}

function expression(text: string, template: string): Expression {
  if (/^[+#./;]/.test(text)) throw invalid(template, `may not use the operator "${text[0]}"`);
  const operator = /^[?&]/.exec(text)?.[0] ?? '';
  const names = text.slice(operator.length).split(',');
  if (/[:*]/.test(text)) throw invalid(template, `may not use the level 4 modifier in {${text}}`);
  if (!names.every((name) => VARIABLE_NAME.test(name))) {
    throw invalid(template, `has a bad variable name in {${text}}`);
  }
  return { operator, names };
}

/**
 * Only a host may contain the text that follows or precedes it (a dot, a hyphen, a bare colon). So the
 * variables before it are cut from the left, those after it from the right, and it gets what remains.
 */
function matchPattern({ literals, names }: Pattern, text: string): [string, string][] | undefined {
  const first = literals[0]!;
  const last = literals.at(-1)!;
  if (names.length === 0) return text === first ? [] : undefined;
  if (text.length < first.length + last.length) return undefined;
  if (!text.startsWith(first) || !text.endsWith(last)) return undefined;

  let rest = text.slice(first.length, text.length - last.length);
  const host = Math.max(
    0,
    names.findIndex((name) => HOST_VARIABLES.includes(name)),
  );
  const values: [string, string][] = [];
  for (let i = 0; i < host; i++) {
    const at = rest.indexOf(literals[i + 1]!);
    if (at < 0) return undefined;
    values.push([names[i]!, rest.slice(0, at)]);
    rest = rest.slice(at + literals[i + 1]!.length);
  }
  for (let i = names.length - 1; i > host; i--) {
    const at = rest.lastIndexOf(literals[i]!);
    if (at < 0) return undefined;
    values.push([names[i]!, rest.slice(at + literals[i]!.length)]);
    rest = rest.slice(0, at);
  }
  return [...values, [names[host]!, rest]];
}

/** Leaves `*` bare, as RFC 9484's examples do: some proxies compare the path byte by byte. */
function percentEncode(value: string): string {
  return encodeURIComponent(value).replace(/[!'()]/g, (mark) => `%${mark.charCodeAt(0).toString(16)}`);
}

function percentDecode(value: string): string {
  try {
    return value.includes('%') ? decodeURIComponent(value) : value;
  } catch {
    throw new MalformedError('the path has bad percent-encoding');
  }
}
