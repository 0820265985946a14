import { StorageError } from './storage-error.js';

/** What one option must be. An option that is `undefined` passes unless it is `required`. */
export interface Rule {
  expected: string;
  test(value: unknown): boolean;
  required?: boolean;
  fields?: Rules;
}

export type Rules = Record<string, Rule>;

export const rule = (expected: string, test: Rule['test']): Rule => ({ expected, test });
export const required = (inner: Rule): Rule => ({ ...inner, required: true });
export const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

export const aBoolean = rule('true or false', (value) => typeof value === 'boolean');
export const aString = rule('a string', (value) => typeof value === 'string');
export const aName = rule('a non-empty string', (value) => typeof value === 'string' && value !== '');
export const aFunction = rule('a function', (value) => typeof value === 'function');
export const anObject = rule('an object', isObject);
export const aSignal = rule('an AbortSignal', (value) => isObject(value) && 'aborted' in value);
export const aHeaderValue = rule(
  'printable ASCII text',
  (value) => typeof value === 'string' && /^[ -~]+$/.test(value),
);
export const aDate = rule(
  'a valid date',
  (value) => value !== null && typeof value !== 'boolean' && !Number.isNaN(new Date(value as Date).getTime()),
);
export const aUrl = rule(
  'an http or https URL',
  (value) => /^https?:\/\//.test(`${value}`) && URL.canParse(`${value}`),
);

export const aLocation = rule(
  'an http or https URL, or a path that starts with "/"',
  (value) => aUrl.test(value) || `${value}`.startsWith('/'),
);

export function anInteger(min: number, max = Number.MAX_SAFE_INTEGER): Rule {
  const range = max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`;
  return rule(
    `an integer ${range}`,
    (value) => Number.isInteger(value) && Number(value) >= min && Number(value) <= max,
  );
}

export function oneOf(...choices: string[]): Rule {
  return rule(choices.map((choice) => `'${choice}'`).join(' or '), (value) => choices.includes(value as string));
}

export function withFields(fields: Rules): Rule {
  return { ...anObject, fields };
}

export function withMethods(expected: string, ...methods: string[]): Rule {
  return rule(expected, (value) => isObject(value) && methods.every((name) => typeof value[name] === 'function'));
}

/** Throws INVALID_OPTION, naming the key. Values stay out of the message, as some are secrets. */
export function checkOptions(options: unknown, rules: Rules, subject: string, keyPrefix = ''): void {
  if (!isObject(options)) throw invalidOption(`${subject} must be an object`);
  for (const key in rules) {
    const { expected, test, required: isRequired, fields } = rules[key]!;
    const value = options[key];
    if (value === undefined && !isRequired) continue;
    if (!test(value)) throw invalidOption(`${subject}: "${keyPrefix}${key}" must be ${expected}`);
    if (fields) checkOptions(value, fields, subject, `${keyPrefix}${key}.`);
  }
}

/** Like checkOptions, and also refuses unknown keys: a misspelt `readOnly` must not leave a disk writable. */
export function checkConfig(config: unknown, rules: Rules, subject: string): void {
  checkOptions(config, rules, subject);
  const unknown = Object.keys(config as object).find((key) => !Object.hasOwn(rules, key));
  if (unknown === undefined) return;
  throw invalidOption(`${subject}: "${unknown}" is not an option. The options are ${Object.keys(rules).join(', ')}`);
}

export function invalidOption(message: string, cause?: unknown): StorageError {
  return new StorageError('INVALID_OPTION', message, { cause });
}
