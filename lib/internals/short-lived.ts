// Keeps a request's closures out of V8's old space. It rests on V8 for its speed only.

/**
 * Returns its argument. V8 allocates a function that is assigned straight to a property in old space, where it keeps
 * the whole request alive until a full collection. V8 then learns to put every request there, which halves the speed.
 */
export const shortLived = <F>(closure: F): F => closure;
