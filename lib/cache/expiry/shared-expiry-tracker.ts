// The tracker's former name.
export type { ExpiryTracker as SharedExpiryTracker } from './expiry-tracker';
