// Timers that an app's tests cannot stop with fake ones. They are for a step that only yields to the event loop.
import timers from 'node:timers';

// Taken at once, because some libraries of fake timers replace the module's functions as well as the globals.
export const { setImmediate, setTimeout, clearTimeout } = timers;
