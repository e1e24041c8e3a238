// Timers that an app's tests cannot stop with fake ones. They are for a step that only yields to the event loop.
import timers from 'node:timers';

// Captured at load time, because some fake-timer libraries replace the module's functions as well as the globals.
export const { setImmediate, setTimeout, clearTimeout } = timers;
