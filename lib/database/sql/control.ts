// Reads what a statement does to its connection's transaction, which needs no catalog.
import { setOf } from '../../common/state';
import type { Control } from './effects';
import type { Dialect } from './schema';
import type { Word } from './words';

const COMMIT: Control = { kind: 'commit', chain: false };

const MYSQL_COMMITS = setOf(
  'alter analyze check create drop flush grant lock optimize rename repair reset revoke truncate',
);

/** Whether the level that `phrase` names reads from one snapshot. */
function snapshotIn(phrase: string): boolean | undefined {
  if (/\b(repeatable|serializable|consistent snapshot)\b/.test(phrase)) return true;
  return /\b(un)?committed\b/.test(phrase) ? false : undefined;
}

function settingIn(phrase: string, dialect: Dialect): Control | undefined {
  if (/^set (@ @ )?(global|persist)/.test(phrase)) return undefined;
  const autocommit = /\bautocommit (?:: )?= (\S+)/.exec(phrase)?.[1];
  if (autocommit && dialect === 'mysql') {
    const on = /^(1|on|true)$/.test(autocommit);
    return on || /^(0|off|false)$/.test(autocommit) ? { kind: 'autocommit', on } : { kind: 'unknown' };
  }
  if (!/(\b|_)isolation\b/.test(phrase)) return undefined;
  const isForOne = /^set (local |transaction |transaction_isolation )/.test(phrase);
  const session = !isForOne || (dialect === 'mysql' && phrase.startsWith('set transaction_'));
  return { kind: 'isolation', snapshot: snapshotIn(phrase) ?? true, session };
}

const phraseOf = (words: readonly Word[]): string =>
  words.map((word) => word.text?.toLowerCase() ?? word.name ?? word.key).join(' ');

function nameAtEnd(words: readonly Word[]): string {
  const last = words.at(-1)!;
  return last.name ?? last.text?.toLowerCase() ?? '';
}

export function controlOf(words: readonly Word[], dialect: Dialect): Control | undefined {
  const [verb, second] = [words[0]!.key, words[1]?.key];
  switch (verb) {
    case 'begin':
    case 'start': {
      if (verb === 'start' ? second !== 'transaction' : words[2]?.key === 'atomic') return undefined;
      const snapshot = snapshotIn(phraseOf(words));
      return snapshot === undefined ? { kind: 'begin' } : { kind: 'begin', snapshot };
    }
    case 'commit':
    case 'end':
    case 'rollback':
    case 'abort': {
      if (second === 'prepared') return undefined;
      if (words.some(({ key }) => key === 'to')) return { kind: 'rollback to', name: nameAtEnd(words) };
      const kind = verb === 'commit' || verb === 'end' ? 'commit' : 'rollback';
      return { kind, chain: phraseOf(words).includes('and chain') };
    }
    case 'savepoint':
    case 'release':
      return { kind: verb, name: nameAtEnd(words) };
    case 'prepare':
      return second === 'transaction' && words.length === 3 ? COMMIT : undefined;
    case 'xa':
      if (second === 'start' || second === 'begin') return { kind: 'begin' };
      if (second === 'rollback') return { kind: 'rollback', chain: false };
      return second === 'commit' ? COMMIT : undefined;
    case 'set':
      return settingIn(phraseOf(words), dialect);
  }
  if (dialect !== 'mysql') return undefined;
  if (verb === 'call' || verb === 'execute' || verb === 'unlock') return { kind: 'unknown' };
  const isTemporary = second === 'temporary' || words[3]?.key === 'temporary';
  return MYSQL_COMMITS.has(verb) && !isTemporary ? COMMIT : undefined;
}
