// Keeps a request's objects out of V8's old space. It rests on V8 for its speed only.

/**
 * Returns its argument. V8 allocates a function that is assigned straight to a property in old space, where it keeps
 * the whole request alive until a full collection. V8 then learns to put every request there, which halves the speed.
 */
export const shortLived = <F>(closure: F): F => closure;

/**
 * Returns a copy of an object literal. V8 allocates a literal in old space once its objects tend to last, as pages do
 * while the cache fills. In a flood, dropped pages would then pile up there. A copy always starts in young space.
 */
export const youngCopy = <T extends object>(literal: T): T => ({ ...literal });
