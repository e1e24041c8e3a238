// The former home of this type.
export type { HoleDefinition } from './settings';
